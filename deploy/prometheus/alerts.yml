groups:
  - name: iwf
    rules:
      - alert: IwfDown
        expr: up{job="iwf"} == 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "The node does not answer." }
      - alert: IwfEmergencyUnreached
        expr: increase(iwf_emergencies_unreached_total[5m]) > 0
        labels: { severity: critical }
        annotations: { summary: "An emergency reached nobody. The log names its user." }
      - alert: IwfEmergencyWaiting
        expr: iwf_emergencies_waiting > 0
        labels: { severity: critical }
        annotations: { summary: "An emergency has still reached nobody." }
      - alert: IwfRadioLinkDown
        expr: iwf_lmr_link_up == 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "A radio system cannot be reached." }
      - alert: IwfPeerDown
        expr: iwf_peer_up == 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "No address of a peer answers." }
      - alert: IwfAffiliationRefused
        expr: iwf_affiliations_refused > 0
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "A peer refuses an affiliation or an alias. iwf status names it." }
      - alert: IwfOverloaded
        expr: max_over_time(iwf_overloaded[5m]) == 1
        labels: { severity: warning }
        annotations: { summary: "The node has been shedding normal calls." }
      - alert: IwfVocoderDown
        expr: iwf_ambeserver_up == 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "An AMBEserver does not answer." }
      - alert: IwfVocodersExhausted
        expr: increase(iwf_ambeserver_exhausted_total[5m]) > 0
        labels: { severity: critical }
        annotations: { summary: "Speech found no free vocoder." }
      - alert: IwfPoolFull
        expr: iwf_talkgroups_leased >= iwf_talkgroups_pooled > 0
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "Every talkgroup of a pool is in use." }
      - alert: IwfPacketLoss
        expr: rate(iwf_rtp_packets_lost_total[5m]) / ignoring (direction) rate(iwf_rtp_packets_total{direction="received"}[5m]) > 0.02
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "More than 2% of RTP packets are lost." }
      - alert: IwfListenersLosePackets
        expr: rate(iwf_rtcp_packets_lost_total[5m]) / ignoring (direction) rate(iwf_rtp_packets_total{direction="sent"}[5m]) > 0.02
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "Listeners report more than 2% of RTP packets as lost." }
      - alert: IwfSlowFloorAccess
        expr: histogram_quantile(0.95, rate(iwf_radio_floor_access_seconds_bucket[5m])) > 0.3
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "Radios wait more than 300 ms for the floor." }
      - alert: IwfManyRefusals
        expr: sum without (cause) (rate(iwf_refusals_total[5m])) > 0.2
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "Requests keep being refused." }
      - alert: IwfReloadFailed
        expr: iwf_config_last_reload_successful == 0
        for: 1m
        labels: { severity: warning }
        annotations: { summary: "The configuration file was refused, and may stop the next start." }
      - alert: IwfCallRecordsLost
        expr: increase(iwf_call_records_lost_total[5m]) > 0
        labels: { severity: warning }
        annotations: { summary: "Call records are not being written." }
