version: "2"
run:
  timeout: 30m
linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - errorlint
    - misspell
    - nilerr
    - nolintlint
    - unconvert
    - usestdlibvars
    - wastedassign
  settings:
    # The layers of docs/architecture.md. Each rule names the packages above a layer, and so keeps them out of all below.
    depguard:
      rules:
        below-caddy:
          files:
            - "**/limiter/**"
            - "**/mfagate/**"
            - "**/internal/**"
            - "!**/e2e/**"
            - "!**/bench/**"
            - "!$test"
            - "!**/internal/{adminapi,caddyhost,syntax,survey,widen}/**"
          deny:
            - {pkg: github.com/caddyserver/, desc: only the Caddy layer imports Caddy}
            - {pkg: github.com/caddyauthguard/caddy-authguard$, desc: imports run downwards}
            - {pkg: github.com/caddyauthguard/caddy-authguard/internal/adminapi, desc: imports run downwards}
            - {pkg: github.com/caddyauthguard/caddy-authguard/internal/caddyhost, desc: imports run downwards}
            - {pkg: github.com/caddyauthguard/caddy-authguard/internal/survey, desc: imports run downwards}
            - {pkg: github.com/caddyauthguard/caddy-authguard/internal/syntax, desc: imports run downwards}
            - {pkg: github.com/caddyauthguard/caddy-authguard/internal/widen, desc: imports run downwards}
        below-engines:
          files:
            - "**/limiter/**"
            - "**/internal/**"
            - "!**/e2e/**"
            - "!**/bench/**"
            - "!$test"
            - "!**/internal/{adminapi,caddyhost,syntax,survey,widen}/**"
            - "!**/internal/{authform,gate,ownlogin,throttle}/**"
          deny:
            - {pkg: github.com/caddyauthguard/caddy-authguard/internal/authform, desc: imports run downwards}
            - {pkg: github.com/caddyauthguard/caddy-authguard/internal/gate, desc: imports run downwards}
            - {pkg: github.com/caddyauthguard/caddy-authguard/internal/ownlogin, desc: imports run downwards}
            - {pkg: github.com/caddyauthguard/caddy-authguard/internal/throttle, desc: imports run downwards}
            - {pkg: github.com/caddyauthguard/caddy-authguard/mfagate, desc: imports run downwards}
        engines-apart:
          files: ["**/mfagate/**", "**/internal/throttle/**", "!$test"]
          deny:
            - {pkg: github.com/caddyauthguard/caddy-authguard/internal/authform, desc: the engines meet in the realm and the request}
            - {pkg: github.com/caddyauthguard/caddy-authguard/internal/ownlogin, desc: the engines meet in the realm and the request}
            - {pkg: github.com/caddyauthguard/caddy-authguard/internal/gate, desc: the engines meet in the realm and the request}
            - {pkg: github.com/caddyauthguard/caddy-authguard/internal/throttle, desc: the engines meet in the realm and the request}
            - {pkg: github.com/caddyauthguard/caddy-authguard/mfagate, desc: the engines meet in the realm and the request}
        limiter:
          files: ["**/limiter/*.go", "!**/bench/**", "!$test"]
          deny:
            - {pkg: github.com/caddyauthguard/caddy-authguard, desc: the limiter stands alone}
    nolintlint:
      require-explanation: true
      require-specific: true
formatters:
  enable:
    - gofmt
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
