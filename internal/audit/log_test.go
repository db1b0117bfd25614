package audit

import (
	"errors"
	"maps"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
	"go.uber.org/zap/zaptest"
	"go.uber.org/zap/zaptest/observer"
)

// observed returns a Log that ticks only when told to, and its lines.
func observed(t *testing.T, o Options) (*Log, *observer.ObservedLogs) {
	core, lines := observer.New(zapcore.InfoLevel)
	o.Logger = zap.New(core)
	l := newLog(o)
	t.Cleanup(l.Close)
	return l, lines
}

func fullEntry() Entry {
	return Entry{
		Event: AttemptRefused, Realm: "shop", Action: "login", User: "alice", ClientIP: "192.0.2.1", Host: "example.com",
		Path: "/in", Reason: "locked", Rule: "lockout user", Factor: "totp", Status: 401, HasRemaining: true, Observed: true,
		RetryAfter: 1001 * time.Millisecond, Until: time.Date(2030, 1, 2, 4, 0, 0, 0, time.FixedZone("", 3600)),
		Count: 1, Err: errors.New("disk full"),
	}
}

func TestLineFormat(t *testing.T) {
	var out zaptest.Buffer
	encoder := zapcore.NewJSONEncoder(zapcore.EncoderConfig{MessageKey: "msg", LevelKey: "level", EncodeLevel: zapcore.LowercaseLevelEncoder})
	l := New(Options{Logger: zap.New(zapcore.NewCore(encoder, &out, zapcore.InfoLevel))})
	defer l.Close()
	l.Write(fullEntry())
	l.Write(Entry{Event: Logout})
	l.Write(Entry{Event: StoreFailed})
	l.Write(Entry{Event: EmailFailed})
	want := []string{
		`{"level":"warn","msg":"attempt_refused","realm":"shop","action":"login","client_ip":"192.0.2.1","user":"alice",` +
			`"host":"example.com","path":"/in","reason":"locked","rule":"lockout user","factor":"totp","status":401,"remaining":0,` +
			`"retry_after":2,"until":"2030-01-02T03:00:00Z","count":1,"observed":true,"error":"disk full"}`,
		`{"level":"info","msg":"logout"}`,
		`{"level":"error","msg":"store_failed"}`,
		`{"level":"warn","msg":"mfa_email_failed"}`,
	}
	if got := out.Lines(); !slices.Equal(got, want) {
		t.Errorf("got  %q\nwant %q", got, want)
	}
}

func TestLongTextIsCutOnARuneBoundary(t *testing.T) {
	l, lines := observed(t, Options{})
	long := "a" + strings.Repeat("😀", 100)
	l.Write(Entry{Event: LoginFailed, User: long, Host: long, Path: long})
	want := "a" + strings.Repeat("😀", 63)
	if got := lines.All()[0].ContextMap(); !maps.Equal(got, map[string]any{"user": want, "host": want, "path": want}) {
		t.Errorf("got %v", got)
	}
}

func TestWholeNamesAreHashedEverywhere(t *testing.T) {
	var emitted []any
	l, lines := observed(t, Options{
		HashName: func(name string) string { return "#" + strconv.Itoa(len(name)) },
		Emit:     func(_ string, data map[string]any) { emitted = append(emitted, data["user"]) },
	})
	name := strings.Repeat("a", 300)
	l.Write(Entry{Event: Locked, User: name})
	for range 3 {
		l.Fold(Entry{Event: AttemptRefused, User: name})
	}
	l.Write(Entry{Event: Logout})
	l.Close()
	if lines.FilterField(zap.String("user", "#300")).Len() != 3 || lines.FilterFieldKey("user").Len() != 3 || !slices.Equal(emitted, []any{"#300"}) {
		t.Errorf("logged %v, emitted %v", lines.All(), emitted)
	}
}

func TestChangesAreEmittedInOrder(t *testing.T) {
	var got, want []string
	l, _ := observed(t, Options{Emit: func(event string, _ map[string]any) { got = append(got, event) }})
	for _, event := range []string{LimitReached, LimitHammered, Locked, Unlocked, AccountChanged, Enrolled, Disabled, RecoveryUsed, RecoveryRenewed} {
		l.Write(Entry{Event: event})
		l.Write(Entry{Event: LoginFailed})
		want = append(want, "authguard."+event)
	}
	l.Close()
	if !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestSlowHandlerBlocksNobodyAndDropsAreLogged(t *testing.T) {
	release, delivered := make(chan struct{}), 0
	l, lines := observed(t, Options{Emit: func(string, map[string]any) { <-release; delivered++ }})
	const sent = maxQueuedEvents + 50
	for range sent {
		l.Write(Entry{Event: Locked})
	}
	close(release)
	l.Close()
	if dropped := total(lines.FilterMessage(eventDropped)); dropped == 0 || delivered+dropped != sent {
		t.Errorf("%d delivered and %d dropped of %d", delivered, dropped, sent)
	}
}

func TestHandlerPanicIsLogged(t *testing.T) {
	l, lines := observed(t, Options{Emit: func(string, map[string]any) { panic("broken") }})
	l.Write(Entry{Event: Locked})
	l.Close()
	if lines.FilterField(zap.String("error", "event handler panicked: broken")).Len() != 1 {
		t.Errorf("logged %v", lines.All())
	}
}

func TestMetricsSurviveAReload(t *testing.T) {
	m := NewMetrics(func() float64 { return 7 }, func() float64 { return 9 })
	if err := m.Register(prometheus.NewRegistry()); err != nil {
		t.Fatal(err)
	}
	l, _ := observed(t, Options{Metrics: m})
	m.Attempts("login", "failure").Inc()
	l.Write(Entry{Event: Locked})
	l.Write(Entry{Event: LimitReached})
	l.Write(Entry{Event: MFASucceeded, Factor: "totp"})
	l.Write(Entry{Event: MFAFailed, Factor: "totp", Reason: "replayed"})
	l.Write(Entry{Event: StoreFailed})
	for range 3 {
		l.Fold(Entry{Event: StoreFailed})
	}

	registry := prometheus.NewPedanticRegistry()
	if err := errors.Join(m.Register(registry), m.Register(registry)); err != nil {
		t.Fatal(err)
	}
	if NewMetrics(nil, nil).Register(registry) == nil {
		t.Error("other metrics of the same names were taken as registered")
	}
	families, err := registry.Gather()
	if err != nil {
		t.Fatal(err)
	}
	got := map[string]float64{}
	for _, family := range families {
		for _, metric := range family.GetMetric() {
			name := family.GetName()
			for _, label := range metric.GetLabel() {
				name += " " + label.GetName() + "=" + label.GetValue()
			}
			got[name] = metric.GetCounter().GetValue() + metric.GetGauge().GetValue()
		}
	}
	want := map[string]float64{
		"caddy_authguard_attempts_total action=login outcome=failure": 1,
		"caddy_authguard_mfa_total factor=totp outcome=success":       1,
		"caddy_authguard_mfa_total factor=totp outcome=replayed":      1,

		"caddy_authguard_limits_reached_total":  1,
		"caddy_authguard_limits_hammered_total": 0,
		"caddy_authguard_locks_total":           1,
		"caddy_authguard_store_errors_total":    4,
		"caddy_authguard_keys":                  7,
		"caddy_authguard_evictions_total":       9,
	}
	if !maps.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}
