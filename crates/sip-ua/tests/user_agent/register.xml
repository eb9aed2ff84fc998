<?xml version="1.0"?>
<scenario name="REGISTER with digest">
  <send retrans="500"><![CDATA[
    REGISTER sip:b.example SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    From: <sip:ana@b.example>;tag=[call_number]
    To: <sip:ana@b.example>
    Call-ID: [call_id]
    CSeq: 1 REGISTER
    Content-Length: 0

  ]]></send>
  <recv response="401" auth="true"/>
  <send retrans="500"><![CDATA[
    REGISTER sip:b.example SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    From: <sip:ana@b.example>;tag=[call_number]
    To: <sip:ana@b.example>
    Call-ID: [call_id]
    CSeq: 2 REGISTER
    [authentication username=ana password=secret]
    Content-Length: 0

  ]]></send>
  <recv response="200"/>
</scenario>
