# Prometheus alert rules. Scrape /metrics on Caddy's admin endpoint, and fit the thresholds to your traffic.
groups:
  - name: authguard
    rules:
      - alert: AuthguardStoreFailing
        expr: increase(caddy_authguard_store_errors_total[5m]) > 0
        labels:
          severity: critical
        annotations:
          summary: The store is failing, so gates may answer 503. Run `caddy authguard status`.

      - alert: AuthguardPasswordGuessing
        expr: sum by (instance, action) (increase(caddy_authguard_attempts_total{outcome=~"failure|refused"}[5m])) > 300
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: More than one attempt a second fails or is refused. Run `caddy authguard locks`.

      - alert: AuthguardLimitReached
        expr: increase(caddy_authguard_limits_reached_total[15m]) > 0
        labels:
          severity: info
        annotations:
          summary: A limit has started to refuse a guesser, or a forgetful user. Run `caddy authguard locks`.

      - alert: AuthguardLimitHammered
        expr: increase(caddy_authguard_limits_hammered_total[15m]) > 0
        labels:
          severity: warning
        annotations:
          summary: An address keeps guessing while it is refused. Look for limit_hammered in the audit log.

      - alert: AuthguardCodeGuessing
        expr: sum by (instance) (increase(caddy_authguard_mfa_total{outcome!="success"}[15m])) > 20
        labels:
          severity: warning
        annotations:
          summary: Many wrong codes follow right passwords, so passwords may have leaked. Look for mfa_failed in the audit log.

      - alert: AuthguardManyLocks
        expr: increase(caddy_authguard_locks_total[15m]) > 10
        labels:
          severity: warning
        annotations:
          summary: Many users are being locked. Run `caddy authguard locks`.

      - alert: AuthguardTableFull
        expr: increase(caddy_authguard_evictions_total[15m]) > 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: Counts are being dropped to stay within max_keys. Raise it if this is honest traffic.
