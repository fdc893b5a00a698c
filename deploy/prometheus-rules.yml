# Alerts on the gateways' own health. They expect the scrape job to be called avouch.
groups:
  - name: avouch
    rules:
      - alert: AvouchGatewayDown
        expr: up{job="avouch"} < 1
        for: 1m
        labels: { severity: warning }
        annotations: { summary: "The gateway {{ $labels.instance }} does not answer." }
      - alert: AvouchNoStore
        expr: max(avouch_store_up) < 1
        for: 30s
        labels: { severity: critical }
        annotations: { summary: "No gateway can write to the store, so no login is forwarded." }
      - alert: AvouchSlowTickets
        expr: histogram_quantile(0.99, sum by (le) (rate(avouch_request_duration_seconds_bucket{request="vouch"}[5m]))) > 0.25
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "Tickets are slow. Look at the store's disk." }
      - alert: AvouchGuessing
        expr: sum(rate(avouch_events_total{kind=~"failure|throttled"}[5m])) > 5
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "Passwords are being guessed. See `avouch limit list`." }
      - alert: AvouchSinkFailing
        expr: sum(increase(avouch_sink_deliveries_total{result="failed"}[10m])) > 5
        labels: { severity: warning }
        annotations: { summary: "Alerts are not being delivered. Run `avouch alert test`." }
      - alert: AvouchHostsExpired
        expr: max(avouch_hosts_expired) > 0
        for: 1h
        labels: { severity: info }
        annotations: { summary: "Some hosts have not renewed. See `avouch host list --unwell`." }
      - alert: AvouchAuthorityExpiring
        expr: min(avouch_authority_expiry_timestamp_seconds) - time() < 60 * 86400
        labels: { severity: warning }
        annotations: { summary: "The issuing authority expires within 60 days. See `avouch pki status`." }
