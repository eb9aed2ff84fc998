<?xml version="1.0" encoding="UTF-8"?>
<!-- A caller requires 100rel, is slow to acknowledge the request return, and gives up while the radio is alerted. -->
<scenario name="reliable">
  <send><![CDATA[
      INVITE sip:iwf@lmr.example SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=z9hG4bK-[pid]-[call_number]
      Max-Forwards: 70
      From: <sip:pf@mc.example>;tag=[pid]-[call_number]
      To: <sip:iwf@lmr.example>
      Call-ID: [call_id]
      CSeq: 1 INVITE
      Contact: <sip:pf@[local_ip]:[local_port];transport=[transport]>
      Accept-Contact: *;+g.3gpp.mcptt;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt"
      Require: 100rel
      Content-Type: multipart/mixed;boundary=b1
      Content-Length: [len]

      --b1
      Content-Type: application/sdp

      v=0
      o=- 1 1 IN IP[local_ip_type] [local_ip]
      s=-
      c=IN IP[media_ip_type] [media_ip]
      t=0 0
      m=audio [media_port] RTP/AVP 0
      m=application [floor_port] udp MCPTT

      --b1
      Content-Type: application/vnd.3gpp.mcptt-info+xml

      <mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params><session-type>adhoc</session-type>
      <mcptt-calling-user-id type="Normal"><mcpttURI>sip:ben@mc.example</mcpttURI></mcptt-calling-user-id>
      </mcptt-Params></mcpttinfo>

      --b1
      Content-Type: application/resource-lists+xml

      <resource-lists xmlns="urn:ietf:params:xml:ns:resource-lists"><list><entry uri="sip:3100101@lmr.example"/></list></resource-lists>

      --b1--
  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="183" rrs="true"><action>
    <ereg regexp="[0-9]+" search_in="hdr" header="RSeq:" check_it="true" assign_to="rseq"/>
  </action></recv>
  <pause milliseconds="1000"/>
  <send><![CDATA[
      PRACK [next_url] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      From: <sip:pf@mc.example>;tag=[pid]-[call_number]
      To: <sip:iwf@lmr.example>[peer_tag_param]
      Call-ID: [call_id]
      CSeq: 2 PRACK
      RAck: [$rseq] 1 INVITE
      Content-Length: 0
  ]]></send>
  <recv response="200"/>
  <pause milliseconds="1000"/>
  <send><![CDATA[
      CANCEL sip:iwf@lmr.example SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=z9hG4bK-[pid]-[call_number]
      Max-Forwards: 70
      From: <sip:pf@mc.example>;tag=[pid]-[call_number]
      To: <sip:iwf@lmr.example>
      Call-ID: [call_id]
      CSeq: 1 CANCEL
      Content-Length: 0
  ]]></send>
  <recv response="200"/>
  <recv response="487"/>
  <send><![CDATA[
      ACK sip:iwf@lmr.example SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=z9hG4bK-[pid]-[call_number]
      Max-Forwards: 70
      From: <sip:pf@mc.example>;tag=[pid]-[call_number]
      To: <sip:iwf@lmr.example>[peer_tag_param]
      Call-ID: [call_id]
      CSeq: 1 ACK
      Content-Length: 0
  ]]></send>
</scenario>
