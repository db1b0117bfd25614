bind-addr: 127.0.0.1:@PORT@
auth: password
password: @PASSWORD@
user-data-dir: @DIR@/data
disable-telemetry: true
disable-update-check: true
disable-workspace-trust: true
disable-proxy: true
