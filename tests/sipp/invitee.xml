<?xml version="1.0" encoding="UTF-8"?>
<!-- A participating function is invited to an emergency call that the node hosts, and is released. -->
<scenario name="invitee">
  <recv request="INVITE"><action>
    <ereg regexp="^INVITE sip:iwf@mc.example " search_in="msg" check_it="true" assign_to="seen"/>
    <ereg regexp=";isfocus" search_in="msg" check_it="true" assign_to="seen"/>
    <ereg regexp="Accept-Contact: [*];[+]g.3gpp.mcptt;require;explicit" search_in="msg" check_it="true" assign_to="seen"/>
    <ereg regexp="P-Asserted-Identity: &lt;sip:iwf@lmr.example&gt;" search_in="msg" check_it="true" assign_to="seen"/>
    <ereg regexp="P-Asserted-Service: urn:urn-7:3gpp-service.ims.icsi.mcptt" search_in="msg" check_it="true" assign_to="seen"/>
    <ereg regexp="Resource-Priority: mcpttp.15" search_in="msg" check_it="true" assign_to="seen"/>
    <ereg regexp="Session-Expires: 1800[^;]" search_in="msg" check_it="true" assign_to="seen"/>
    <ereg regexp="&lt;session-type&gt;adhoc&lt;" search_in="msg" check_it="true" assign_to="seen"/>
    <ereg regexp="&lt;mcptt-request-uri[^&gt;]*&gt;&lt;mcpttURI&gt;sip:ben@mc.example&lt;" search_in="msg" check_it="true" assign_to="seen"/>
    <ereg regexp="&lt;mcptt-calling-user-id[^&gt;]*&gt;&lt;mcpttURI&gt;sip:ana@lmr.example&lt;" search_in="msg" check_it="true" assign_to="seen"/>
    <ereg regexp="&lt;adhoc-emergency-ind&gt;true&lt;" search_in="msg" check_it="true" assign_to="seen"/>
    <ereg regexp="a=rtpmap:96 AMR-WB/16000/1" search_in="msg" check_it="true" assign_to="seen"/>
    <ereg regexp="udp MCPTT" search_in="msg" check_it="true" assign_to="seen"/>
  </action></recv>
  <send><![CDATA[
      SIP/2.0 200 OK
      [last_Via:]
      [last_From:]
      [last_To:];tag=[pid]
      [last_Call-ID:]
      [last_CSeq:]
      Contact: <sip:ben@[local_ip]:[local_port];transport=[transport]>
      Require: timer
      Session-Expires: 1800;refresher=uas
      Content-Type: application/sdp
      Content-Length: [len]

      v=0
      o=- 1 1 IN IP[local_ip_type] [local_ip]
      s=-
      c=IN IP[media_ip_type] [media_ip]
      t=0 0
      m=audio [media_port] RTP/AVP 96
      i=speech
      a=rtpmap:96 AMR-WB/16000/1
      a=fmtp:96 mode-change-capability=2;max-red=0
      a=ptime:20
      a=maxptime:240
      m=application [floor_port] udp MCPTT
      a=fmtp:MCPTT mc_queueing
  ]]></send>
  <recv request="ACK"/>
  <recv request="BYE"><action>
    <ereg regexp="Reason: SIP;cause=200;text=&quot;User requested release&quot;" search_in="msg" check_it="true" assign_to="seen"/>
    <ereg regexp="&lt;mcptt-calling-user-id[^&gt;]*&gt;&lt;mcpttURI&gt;sip:ana@lmr.example&lt;" search_in="msg" check_it="true" assign_to="seen"/>
  </action></recv>
  <send><![CDATA[
      SIP/2.0 200 OK
      [last_Via:]
      [last_From:]
      [last_To:]
      [last_Call-ID:]
      [last_CSeq:]
      Content-Length: 0
  ]]></send>
  <Reference variables="seen"/>
</scenario>
