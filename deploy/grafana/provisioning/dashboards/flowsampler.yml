apiVersion: 1

providers:
  - name: flowsampler
    folder: flowsampler
    type: file
    options:
      path: /etc/grafana/dashboards/flowsampler
