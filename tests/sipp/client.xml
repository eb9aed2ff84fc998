<?xml version="1.0" encoding="UTF-8"?>
<!-- A client registers with digest authentication, calls a radio by list with an implicit floor request, and releases. -->
<scenario name="client">
  <send retrans="500"><![CDATA[
      REGISTER sip:lmr.example SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      From: <sip:ana@lmr.example>;tag=[pid]-[call_number]
      To: <sip:ana@lmr.example>
      Call-ID: [call_id]
      CSeq: 1 REGISTER
      Contact: <sip:ana@[local_ip]:[local_port];transport=[transport]>;+g.3gpp.mcptt
      Expires: 600
      Content-Length: 0
  ]]></send>
  <recv response="401" auth="true"/>
  <send retrans="500"><![CDATA[
      REGISTER sip:lmr.example SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      From: <sip:ana@lmr.example>;tag=[pid]-[call_number]
      To: <sip:ana@lmr.example>
      Call-ID: [call_id]
      CSeq: 2 REGISTER
      Contact: <sip:ana@[local_ip]:[local_port];transport=[transport]>;+g.3gpp.mcptt
      [authentication]
      Expires: 600
      Content-Length: 0
  ]]></send>
  <recv response="200"/>
  <send retrans="500"><![CDATA[
      INVITE sip:iwf@lmr.example SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      From: <sip:ana@lmr.example>;tag=[pid]-[call_number]
      To: <sip:iwf@lmr.example>
      Call-ID: [call_id]
      CSeq: 3 INVITE
      Contact: <sip:ana@[local_ip]:[local_port];transport=[transport]>;+g.3gpp.mcptt
      Accept-Contact: *;+g.3gpp.mcptt;require;explicit
      Accept-Contact: *;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt";require;explicit
      P-Preferred-Service: urn:urn-7:3gpp-service.ims.icsi.mcptt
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
      m=application [floor_port] udp MCPTT
      a=fmtp:MCPTT mc_queueing;mc_priority=5;mc_implicit_request;mc_granted

      --b1
      Content-Type: application/vnd.3gpp.mcptt-info+xml

      <mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params>
      <session-type>adhoc</session-type>
      </mcptt-Params></mcpttinfo>

      --b1
      Content-Type: application/resource-lists+xml

      <resource-lists xmlns="urn:ietf:params:xml:ns:resource-lists"><list>
      <entry uri="sip:3100101@lmr.example"/>
      </list></resource-lists>

      --b1--
  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="183"><action>
    <ereg regexp="&lt;mcpttURI&gt;sip:adhoc-" search_in="msg" check_it="true" assign_to="seen"/>
  </action></recv>
  <recv response="200" rrs="true"><action>
    <ereg regexp=";isfocus" search_in="msg" check_it="true" assign_to="seen"/>
    <ereg regexp="refresher=uac" search_in="msg" check_it="true" assign_to="seen"/>
    <ereg regexp="a=fmtp:MCPTT mc_queueing;mc_priority=5;mc_granted;mc_implicit_request;mc_ssrc=[0-9]+" search_in="msg" check_it="true" assign_to="seen"/>
    <ereg regexp="&lt;mcptt-calling-group-id[^&gt;]*&gt;&lt;mcpttURI&gt;sip:adhoc-" search_in="msg" check_it="true" assign_to="seen"/>
  </action></recv>
  <send><![CDATA[
      ACK [next_url] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      [routes]
      Max-Forwards: 70
      From: <sip:ana@lmr.example>;tag=[pid]-[call_number]
      To: <sip:iwf@lmr.example>[peer_tag_param]
      Call-ID: [call_id]
      CSeq: 3 ACK
      Content-Length: 0
  ]]></send>
  <send retrans="500"><![CDATA[
      BYE [next_url] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      [routes]
      Max-Forwards: 70
      From: <sip:ana@lmr.example>;tag=[pid]-[call_number]
      To: <sip:iwf@lmr.example>[peer_tag_param]
      Call-ID: [call_id]
      CSeq: 4 BYE
      Reason: SIP;cause=200;text="User requested release"
      Content-Length: 0
  ]]></send>
  <recv response="200"/>
  <Reference variables="seen"/>
</scenario>
