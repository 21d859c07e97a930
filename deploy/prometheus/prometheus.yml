global:
  scrape_interval: 5s
  evaluation_interval: 15s
rule_files:
  - rules.yml
scrape_configs:
  - job_name: nudge
    # By DNS, so that every replica is found.
    dns_sd_configs:
      - names: [nudge]
        type: A
        port: 8081
