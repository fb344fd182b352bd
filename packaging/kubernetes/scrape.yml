# A job for Prometheus's scrape_configs. One that follows the annotation prometheus.io/scrape does as
# well, if it has honor_labels.
- job_name: remark
  # A series is about the pod that it names, and not about remark's own.
  honor_labels: true
  kubernetes_sd_configs:
    - role: pod
      namespaces: {names: [remark]}
  relabel_configs:
    - {source_labels: [__meta_kubernetes_pod_container_port_name], regex: metrics, action: keep}
    - {source_labels: [__meta_kubernetes_pod_node_name], target_label: node}
