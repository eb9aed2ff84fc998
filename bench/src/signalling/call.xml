<?xml version="1.0" encoding="UTF-8"?>
<!-- A host invites a radio to a call of its own, waits, and ends it. -->
<scenario name="call">
  <send retrans="500"><![CDATA[
      INVITE sip:iwf@lmr.example SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      From: <sip:cf@mc.example>;tag=[pid]-[call_number]
      To: <sip:iwf@lmr.example>
      Call-ID: [call_id]
      CSeq: 1 INVITE
      Contact: <sip:call-91@[local_ip]:[local_port];transport=[transport]>;+g.3gpp.mcptt;isfocus
      Accept-Contact: *;+g.3gpp.mcptt;require;explicit
      Accept-Contact: *;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt";require;explicit
      P-Asserted-Identity: <sip:cf@mc.example>
      P-Asserted-Service: urn:urn-7:3gpp-service.ims.icsi.mcptt
      Supported: timer
      Session-Expires: 1800
      Content-Type: multipart/mixed;boundary=b1
      Content-Length: [len]

      --b1
      Content-Type: application/sdp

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
      m=application 9 udp MCPTT
      a=fmtp:MCPTT mc_queueing;mc_floor_ssrc=2002

      --b1
      Content-Type: application/vnd.3gpp.mcptt-info+xml

      <mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params>
      <session-type>adhoc</session-type>
      <mcptt-request-uri type="Normal"><mcpttURI>sip:[call_number]@lmr.example</mcpttURI></mcptt-request-uri>
      <mcptt-calling-user-id type="Normal"><mcpttURI>sip:ana@mc.example</mcpttURI></mcptt-calling-user-id>
      <mcptt-calling-group-id type="Normal"><mcpttURI>sip:adhoc-[pid]-[call_number]@mc.example</mcpttURI></mcptt-calling-group-id>
      </mcptt-Params></mcpttinfo>

      --b1--
  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="200"/>
  <send><![CDATA[
      ACK sip:iwf@lmr.example SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      From: <sip:cf@mc.example>;tag=[pid]-[call_number]
      To: <sip:iwf@lmr.example>[peer_tag_param]
      Call-ID: [call_id]
      CSeq: 1 ACK
      Content-Length: 0
  ]]></send>
  <pause/>
  <send retrans="500"><![CDATA[
      BYE sip:iwf@lmr.example SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      From: <sip:cf@mc.example>;tag=[pid]-[call_number]
      To: <sip:iwf@lmr.example>[peer_tag_param]
      Call-ID: [call_id]
      CSeq: 2 BYE
      Content-Length: 0
  ]]></send>
  <recv response="200"/>
</scenario>
