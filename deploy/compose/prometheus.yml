global:
  scrape_interval: 5s
  evaluation_interval: 5s
rule_files: [prometheus-rules.yml]
scrape_configs:
  - job_name: avouch
    static_configs:
      - targets: ["gw1:9464", "gw2:9464"]
