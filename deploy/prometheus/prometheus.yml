global:
  scrape_interval: 5s
  evaluation_interval: 15s
rule_files:
  - rules.yml
scrape_configs:
  - job_name: nudge
    # DNS discovery finds every replica.
    dns_sd_configs:
      - names: [nudge]
        type: A
        port: 8081
