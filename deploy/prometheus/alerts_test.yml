# Each rule must fire for the faulty node, and not for the healthy one.
rule_files:
  - alerts.yml

tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="iwf",instance="healthy"}', values: 1x20 }
      - { series: 'up{job="iwf",instance="faulty"}', values: 0x20 }
    alert_rule_test:
      - eval_time: 15m
        alertname: IwfDown
        exp_alerts:
          - exp_labels: { job: iwf, instance: faulty, severity: critical }
            exp_annotations: { summary: "The node does not answer." }
  - interval: 1m
    input_series:
      - { series: 'iwf_lmr_link_up{job="iwf",instance="healthy"}', values: 1x20 }
      - { series: 'iwf_lmr_link_up{job="iwf",instance="faulty"}', values: 0x20 }
    alert_rule_test:
      - eval_time: 15m
        alertname: IwfRadioLinkDown
        exp_alerts:
          - exp_labels: { job: iwf, instance: faulty, severity: critical }
            exp_annotations: { summary: "A radio system cannot be reached." }
  - interval: 1m
    input_series:
      - { series: 'iwf_peer_up{job="iwf",instance="healthy"}', values: 1x20 }
      - { series: 'iwf_peer_up{job="iwf",instance="faulty"}', values: 0x20 }
    alert_rule_test:
      - eval_time: 15m
        alertname: IwfPeerDown
        exp_alerts:
          - exp_labels: { job: iwf, instance: faulty, severity: critical }
            exp_annotations: { summary: "No address of a peer answers." }
  - interval: 1m
    input_series:
      - { series: 'iwf_ambeserver_up{job="iwf",instance="healthy"}', values: 1x20 }
      - { series: 'iwf_ambeserver_up{job="iwf",instance="faulty"}', values: 0x20 }
    alert_rule_test:
      - eval_time: 15m
        alertname: IwfVocoderDown
        exp_alerts:
          - exp_labels: { job: iwf, instance: faulty, severity: critical }
            exp_annotations: { summary: "An AMBEserver does not answer." }
  - interval: 1m
    input_series:
      - { series: 'iwf_ambeserver_exhausted_total{job="iwf",instance="healthy"}', values: 3x20 }
      - { series: 'iwf_ambeserver_exhausted_total{job="iwf",instance="faulty"}', values: 0+1x20 }
    alert_rule_test:
      - eval_time: 15m
        alertname: IwfVocodersExhausted
        exp_alerts:
          - exp_labels: { job: iwf, instance: faulty, severity: critical }
            exp_annotations: { summary: "Speech found no free vocoder." }
  - interval: 1m
    input_series:
      - { series: 'iwf_talkgroups_leased{job="iwf",instance="healthy"}', values: 2x20 }
      - { series: 'iwf_talkgroups_leased{job="iwf",instance="faulty"}', values: 3x20 }
      - { series: 'iwf_talkgroups_pooled{job="iwf",instance="healthy"}', values: 3x20 }
      - { series: 'iwf_talkgroups_pooled{job="iwf",instance="faulty"}', values: 3x20 }
    alert_rule_test:
      - eval_time: 15m
        alertname: IwfPoolFull
        exp_alerts:
          - exp_labels: { job: iwf, instance: faulty, severity: warning }
            exp_annotations: { summary: "Every talkgroup of a pool is in use." }
  - interval: 1m
    input_series:
      - { series: 'iwf_rtp_packets_lost_total{job="iwf",instance="healthy"}', values: 0+1x20 }
      - { series: 'iwf_rtp_packets_lost_total{job="iwf",instance="faulty"}', values: 0+5x20 }
      - { series: 'iwf_rtp_packets_total{job="iwf",instance="healthy",direction="received"}', values: 0+100x20 }
      - { series: 'iwf_rtp_packets_total{job="iwf",instance="faulty",direction="received"}', values: 0+100x20 }
    alert_rule_test:
      - eval_time: 15m
        alertname: IwfPacketLoss
        exp_alerts:
          - exp_labels: { job: iwf, instance: faulty, severity: warning }
            exp_annotations: { summary: "More than 2% of RTP packets are lost." }
  - interval: 1m
    input_series:
      - { series: 'iwf_rtcp_packets_lost_total{job="iwf",instance="healthy"}', values: 0+1x20 }
      - { series: 'iwf_rtcp_packets_lost_total{job="iwf",instance="faulty"}', values: 0+5x20 }
      - { series: 'iwf_rtp_packets_total{job="iwf",instance="healthy",direction="sent"}', values: 0+100x20 }
      - { series: 'iwf_rtp_packets_total{job="iwf",instance="faulty",direction="sent"}', values: 0+100x20 }
    alert_rule_test:
      - eval_time: 15m
        alertname: IwfListenersLosePackets
        exp_alerts:
          - exp_labels: { job: iwf, instance: faulty, severity: warning }
            exp_annotations: { summary: "Listeners report more than 2% of RTP packets as lost." }
  - interval: 1m
    input_series:
      - { series: 'iwf_radio_floor_access_seconds_bucket{job="iwf",instance="healthy",le="0.3"}', values: 0+10x20 }
      - { series: 'iwf_radio_floor_access_seconds_bucket{job="iwf",instance="faulty",le="0.3"}', values: 0+5x20 }
      - { series: 'iwf_radio_floor_access_seconds_bucket{job="iwf",instance="healthy",le="1"}', values: 0+10x20 }
      - { series: 'iwf_radio_floor_access_seconds_bucket{job="iwf",instance="faulty",le="1"}', values: 0+10x20 }
      - { series: 'iwf_radio_floor_access_seconds_bucket{job="iwf",instance="healthy",le="+Inf"}', values: 0+10x20 }
      - { series: 'iwf_radio_floor_access_seconds_bucket{job="iwf",instance="faulty",le="+Inf"}', values: 0+10x20 }
    alert_rule_test:
      - eval_time: 15m
        alertname: IwfSlowFloorAccess
        exp_alerts:
          - exp_labels: { job: iwf, instance: faulty, severity: warning }
            exp_annotations: { summary: "Radios wait more than 300 ms for the floor." }
  - interval: 1m
    input_series:
      - { series: 'iwf_refusals_total{job="iwf",instance="healthy",cause="busy"}', values: 0+1x20 }
      - { series: 'iwf_refusals_total{job="iwf",instance="faulty",cause="busy"}', values: 0+30x20 }
    alert_rule_test:
      - eval_time: 15m
        alertname: IwfManyRefusals
        exp_alerts:
          - exp_labels: { job: iwf, instance: faulty, severity: warning }
            exp_annotations: { summary: "Requests keep being refused." }
  - interval: 1m
    input_series:
      - { series: 'iwf_config_last_reload_successful{job="iwf",instance="healthy"}', values: 1x20 }
      - { series: 'iwf_config_last_reload_successful{job="iwf",instance="faulty"}', values: 0x20 }
    alert_rule_test:
      - eval_time: 15m
        alertname: IwfReloadFailed
        exp_alerts:
          - exp_labels: { job: iwf, instance: faulty, severity: warning }
            exp_annotations: { summary: "The configuration file was refused, and may stop the next start." }
  - interval: 1m
    input_series:
      - { series: 'iwf_call_records_lost_total{job="iwf",instance="healthy"}', values: 0x20 }
      - { series: 'iwf_call_records_lost_total{job="iwf",instance="faulty"}', values: 0+1x20 }
    alert_rule_test:
      - eval_time: 15m
        alertname: IwfCallRecordsLost
        exp_alerts:
          - exp_labels: { job: iwf, instance: faulty, severity: warning }
            exp_annotations: { summary: "Call records are not being written." }
  - interval: 1m
    input_series:
      - { series: 'iwf_overloaded{job="iwf",instance="healthy"}', values: 0x20 }
      - { series: 'iwf_overloaded{job="iwf",instance="faulty"}', values: 0x12 1 0x7 }
    alert_rule_test:
      - eval_time: 15m
        alertname: IwfOverloaded
        exp_alerts:
          - exp_labels: { job: iwf, instance: faulty, severity: warning }
            exp_annotations: { summary: "The node has been shedding normal calls." }
  - interval: 1m
    input_series:
      - { series: 'iwf_emergencies_unreached_total{job="iwf",instance="healthy"}', values: 2x20 }
      - { series: 'iwf_emergencies_unreached_total{job="iwf",instance="faulty"}', values: 0x14 1x5 }
    alert_rule_test:
      - eval_time: 15m
        alertname: IwfEmergencyUnreached
        exp_alerts:
          - exp_labels: { job: iwf, instance: faulty, severity: critical }
            exp_annotations: { summary: "An emergency reached nobody. The log names its user." }
  - interval: 1m
    input_series:
      - { series: 'iwf_emergencies_waiting{job="iwf",instance="healthy"}', values: 1x5 0x14 }
      - { series: 'iwf_emergencies_waiting{job="iwf",instance="faulty"}', values: 0x14 1x5 }
    alert_rule_test:
      - eval_time: 15m
        alertname: IwfEmergencyWaiting
        exp_alerts:
          - exp_labels: { job: iwf, instance: faulty, severity: critical }
            exp_annotations: { summary: "An emergency has still reached nobody." }
  - interval: 1m
    input_series:
      - { series: 'iwf_affiliations_refused{job="iwf",instance="healthy"}', values: 0x20 }
      - { series: 'iwf_affiliations_refused{job="iwf",instance="faulty"}', values: 1x20 }
    alert_rule_test:
      - eval_time: 15m
        alertname: IwfAffiliationRefused
        exp_alerts:
          - exp_labels: { job: iwf, instance: faulty, severity: warning }
            exp_annotations: { summary: "A peer refuses an affiliation or an alias. iwf status names it." }
