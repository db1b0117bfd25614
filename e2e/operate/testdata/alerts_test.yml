# Each alert stays quiet on the instance "calm" and fires on "attacked".
rule_files:
  - ../../../examples/alerts.yml
tests:
  - interval: 1m
    input_series:
      - {series: 'caddy_authguard_store_errors_total{instance="calm"}', values: 3+0x30}
      - {series: 'caddy_authguard_attempts_total{instance="calm",action="login",outcome="success"}', values: 0+900x30}
      - {series: 'caddy_authguard_attempts_total{instance="calm",action="login",outcome="failure"}', values: 0+9x30}
      - {series: 'caddy_authguard_mfa_total{instance="calm",factor="totp",outcome="success"}', values: 0+90x30}
      - {series: 'caddy_authguard_mfa_total{instance="calm",factor="totp",outcome="wrong_code"}', values: 0+1x30}
      - {series: 'caddy_authguard_locks_total{instance="calm"}', values: 0+0.1x30}
      - {series: 'caddy_authguard_evictions_total{instance="calm"}', values: 0+0x30}
      - {series: 'caddy_authguard_store_errors_total{instance="attacked"}', values: 0+1x30}
      - {series: 'caddy_authguard_attempts_total{instance="attacked",action="login",outcome="refused"}', values: 0+900x30}
      - {series: 'caddy_authguard_mfa_total{instance="attacked",factor="totp",outcome="wrong_code"}', values: 0+5x30}
      - {series: 'caddy_authguard_locks_total{instance="attacked"}', values: 0+2x30}
      - {series: 'caddy_authguard_evictions_total{instance="attacked"}', values: 0+900x30}
      - {series: 'caddy_authguard_limits_reached_total{instance="calm"}', values: 1+0x30}
      - {series: 'caddy_authguard_limits_hammered_total{instance="calm"}', values: 1+0x30}
      - {series: 'caddy_authguard_limits_reached_total{instance="attacked"}', values: 0+0x25 1+0x4}
      - {series: 'caddy_authguard_limits_hammered_total{instance="attacked"}', values: 0+0x25 1+0x4}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertstate="firing"})
        eval_time: 30m
        exp_samples:
          - {labels: '{instance="attacked"}', value: 7}
