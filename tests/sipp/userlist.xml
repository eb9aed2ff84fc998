<?xml version="1.0" encoding="UTF-8"?>
<!-- The host receives the answer, which is a request of its own. -->
<scenario name="userlist">
  <recv request="MESSAGE"><action>
    <ereg regexp="&lt;resp-type[^&gt;]*&gt;&lt;mcpttString&gt;get-userlist-adhoc-group-call-response&lt;" search_in="msg" check_it="true" assign_to="seen"/>
    <ereg regexp="&lt;mcptt-request-uri[^&gt;]*&gt;&lt;mcpttURI&gt;sip:adhoc-7f3a@mc.example&lt;" search_in="msg" check_it="true" assign_to="seen"/>
    <ereg regexp="&lt;list&gt;&lt;entry uri=&quot;sip:3100101@lmr.example&quot;" search_in="msg" check_it="true" assign_to="seen"/>
  </action></recv>
  <send><![CDATA[
      SIP/2.0 200 OK
      [last_Via:]
      [last_From:]
      [last_To:];tag=[pid]
      [last_Call-ID:]
      [last_CSeq:]
      Content-Length: 0
  ]]></send>
  <Reference variables="seen"/>
</scenario>
