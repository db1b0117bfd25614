module github.com/caddyauthguard/caddy-authguard/bench/limiter

go 1.26.0

require (
	github.com/go-chi/httprate v0.16.1
	github.com/caddyauthguard/caddy-authguard v0.0.0
	github.com/sethvargo/go-limiter v1.2.0
	golang.org/x/time v0.16.0
)

require (
	github.com/klauspost/cpuid/v2 v2.4.0 // indirect
	github.com/zeebo/xxh3 v1.0.2 // indirect
	go.etcd.io/bbolt v1.5.0 // indirect
	golang.org/x/sys v0.50.0 // indirect
	golang.org/x/text v0.44.0 // indirect
)

replace github.com/caddyauthguard/caddy-authguard => ../..
