# One job is one network, so nothing is joined across jobs.
groups:
  - name: flowsampler-load
    rules:
      - record: dpid:flowsampler_switch_entries_read:rate1m
        expr: rate(flowsampler_switch_entries_read_total[1m])

      - record: instance:flowsampler_switch_entries_read:max_rate1m
        expr: max by (job, instance) (dpid:flowsampler_switch_entries_read:rate1m)

  # One edge-to-edge matrix for one controller or several. A flow that crosses domains counts once,
  # at the controller that delivers it. That one knows only the sender's address, so the source
  # switch comes from the controller that the sender belongs to, or else is "unknown".
  - name: flowsampler-matrix
    rules:
      # An address that two switches claim is left out: a guess could be wrong, and a join on both
      # would fail the rules below.
      - record: host_src:flowsampler_outbound_host:info
        expr: |
          group by (job, host, src) (flowsampler_outbound_host_info)
          and on (job, host)
          count by (job, host) (group by (job, host, src) (flowsampler_outbound_host_info)) == 1

      - record: src_dst:flowsampler_traffic_bytes:rate1m
        expr: |
          sum by (job, src, dst) (
            rate(flowsampler_traffic_bytes_total{src!~"domain:.*"}[1m])
            or
            rate(flowsampler_inbound_bytes_total[1m])
              * on (job, host) group_left (src) host_src:flowsampler_outbound_host:info
            or
            label_replace(
              rate(flowsampler_inbound_bytes_total[1m])
                unless on (job, host) host_src:flowsampler_outbound_host:info,
              "src", "unknown", "", ""
            )
          )

      - record: src_dst:flowsampler_traffic_packets:rate1m
        expr: |
          sum by (job, src, dst) (
            rate(flowsampler_traffic_packets_total{src!~"domain:.*"}[1m])
            or
            rate(flowsampler_inbound_packets_total[1m])
              * on (job, host) group_left (src) host_src:flowsampler_outbound_host:info
            or
            label_replace(
              rate(flowsampler_inbound_packets_total[1m])
                unless on (job, host) host_src:flowsampler_outbound_host:info,
              "src", "unknown", "", ""
            )
          )
