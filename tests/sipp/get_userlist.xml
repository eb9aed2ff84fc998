<?xml version="1.0" encoding="UTF-8"?>
<!-- A host asks who meets some criteria. -->
<scenario name="get_userlist">
  <send retrans="500"><![CDATA[
      MESSAGE sip:iwf@lmr.example SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      From: <sip:cf@mc.example>;tag=[pid]-[call_number]
      To: <sip:iwf@lmr.example>
      Call-ID: [call_id]
      CSeq: 1 MESSAGE
      Accept-Contact: *;+g.3gpp.mcptt;require;explicit
      Accept-Contact: *;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt";require;explicit
      P-Asserted-Identity: <sip:cf@mc.example>
      Content-Type: application/vnd.3gpp.mcptt-info+xml
      Content-Length: [len]

      <mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params>
      <mcptt-request-uri type="Normal"><mcpttURI>sip:adhoc-7f3a@mc.example</mcpttURI></mcptt-request-uri>
      <anyExt><req-type type="Normal"><mcpttString>get-userlist-adhoc-group-call-request</mcpttString></req-type>
      <call-participants-criterias>role=fire</call-participants-criterias></anyExt>
      </mcptt-Params></mcpttinfo>
  ]]></send>
  <recv response="200"/>
</scenario>
