# Cases for `promtool test rules`. A counter that gains 150 each 15 s has a rate of 10.
rule_files: [../../deploy/prometheus/rules.yml]
evaluation_interval: 15s

tests:
  - name: one controller with no domain gives its own matrix
    interval: 15s
    input_series:
      - {series: 'flowsampler_traffic_bytes_total{job="j",instance="a",src="1",dst="2"}', values: 0+150x20}
      - {series: 'flowsampler_traffic_bytes_total{job="j",instance="a",src="other",dst="other"}', values: 0+30x20}
    promql_expr_test:
      - expr: src_dst:flowsampler_traffic_bytes:rate1m + 0
        eval_time: 3m
        exp_samples:
          - {labels: '{job="j",src="1",dst="2"}', value: 10}
          - {labels: '{job="j",src="other",dst="other"}', value: 2}

  - name: flows through three domains count once, from their true source, with what was delivered
    interval: 15s
    input_series:
      - {series: 'flowsampler_outbound_host_info{job="j",instance="a",host="10.0.0.1",src="1"}', values: 1x20}
      - {series: 'flowsampler_outbound_host_info{job="j",instance="a",host="fd00::1",src="1"}', values: 1x20}
      - {series: 'flowsampler_transit_bytes_total{job="j",instance="a",src="1",dst="domain:b"}', values: 0+600x20}
      - {series: 'flowsampler_transit_bytes_total{job="j",instance="b",src="domain:a",dst="domain:c"}', values: 0+540x20}
      - {series: 'flowsampler_traffic_bytes_total{job="j",instance="c",src="domain:b",dst="9"}', values: 0+450x20}
      - {series: 'flowsampler_traffic_bytes_total{job="j",instance="c",src="8",dst="9"}', values: 0+15x20}
      - {series: 'flowsampler_inbound_bytes_total{job="j",instance="c",host="10.0.0.1",dst="9"}', values: 0+150x20}
      - {series: 'flowsampler_inbound_bytes_total{job="j",instance="c",host="fd00::1",dst="9"}', values: 0+300x20}
      - {series: 'flowsampler_traffic_packets_total{job="j",instance="c",src="domain:b",dst="9"}', values: 0+45x20}
      - {series: 'flowsampler_traffic_packets_total{job="j",instance="c",src="8",dst="9"}', values: 0+15x20}
      - {series: 'flowsampler_inbound_packets_total{job="j",instance="c",host="10.0.0.1",dst="9"}', values: 0+30x20}
      - {series: 'flowsampler_inbound_packets_total{job="j",instance="c",host="10.0.0.7",dst="9"}', values: 0+15x20}
    promql_expr_test:
      - expr: src_dst:flowsampler_traffic_bytes:rate1m + 0
        eval_time: 3m
        exp_samples:
          - {labels: '{job="j",src="1",dst="9"}', value: 30}
          - {labels: '{job="j",src="8",dst="9"}', value: 1}
      - expr: src_dst:flowsampler_traffic_packets:rate1m + 0
        eval_time: 3m
        exp_samples:
          - {labels: '{job="j",src="1",dst="9"}', value: 2}
          - {labels: '{job="j",src="8",dst="9"}', value: 1}
          - {labels: '{job="j",src="unknown",dst="9"}', value: 1}

  - name: a sender that nobody claims, that two claim, or that another network claims is kept as unknown
    interval: 15s
    input_series:
      - {series: 'flowsampler_outbound_host_info{job="j",instance="a",host="10.0.0.2",src="1"}', values: 1x20}
      - {series: 'flowsampler_outbound_host_info{job="j",instance="b",host="10.0.0.2",src="5"}', values: 1x20}
      - {series: 'flowsampler_outbound_host_info{job="k",instance="z",host="10.0.0.3",src="7"}', values: 1x20}
      - {series: 'flowsampler_inbound_bytes_total{job="j",instance="c",host="10.0.0.1",dst="9"}', values: 0+15x20}
      - {series: 'flowsampler_inbound_bytes_total{job="j",instance="c",host="10.0.0.2",dst="9"}', values: 0+30x20}
      - {series: 'flowsampler_inbound_bytes_total{job="j",instance="c",host="10.0.0.3",dst="9"}', values: 0+60x20}
      - {series: 'flowsampler_inbound_bytes_total{job="j",instance="c",host="other",dst="other"}', values: 0+120x20}
    promql_expr_test:
      - expr: src_dst:flowsampler_traffic_bytes:rate1m + 0
        eval_time: 3m
        exp_samples:
          - {labels: '{job="j",src="unknown",dst="9"}', value: 7}
          - {labels: '{job="j",src="unknown",dst="other"}', value: 8}

  - name: traffic is kept when the sender's controller goes down
    interval: 15s
    input_series:
      - {series: 'flowsampler_outbound_host_info{job="j",instance="a",host="10.0.0.1",src="1"}', values: 1x8 stale}
      - {series: 'flowsampler_inbound_bytes_total{job="j",instance="c",host="10.0.0.1",dst="9"}', values: 0+150x20}
    promql_expr_test:
      - expr: src_dst:flowsampler_traffic_bytes:rate1m + 0
        eval_time: 2m
        exp_samples: [{labels: '{job="j",src="1",dst="9"}', value: 10}]
      - expr: src_dst:flowsampler_traffic_bytes:rate1m + 0
        eval_time: 2m15s
        exp_samples: [{labels: '{job="j",src="unknown",dst="9"}', value: 10}]

  - name: the busiest switch is found for each controller
    interval: 15s
    input_series:
      - {series: 'flowsampler_switch_entries_read_total{job="j",instance="a",dpid="1"}', values: 0+150x20}
      - {series: 'flowsampler_switch_entries_read_total{job="j",instance="a",dpid="2"}', values: 0+60x20}
      - {series: 'flowsampler_switch_entries_read_total{job="j",instance="b",dpid="3"}', values: 0+15x20}
    promql_expr_test:
      - expr: instance:flowsampler_switch_entries_read:max_rate1m + 0
        eval_time: 3m
        exp_samples:
          - {labels: '{job="j",instance="a"}', value: 10}
          - {labels: '{job="j",instance="b"}', value: 1}
