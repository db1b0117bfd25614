package authform

import (
	"context"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/keys"
	"github.com/caddyauthguard/caddy-authguard/internal/realm"
	"github.com/caddyauthguard/caddy-authguard/internal/request"
	"github.com/caddyauthguard/caddy-authguard/internal/state"
	"github.com/caddyauthguard/caddy-authguard/internal/store"
	"github.com/caddyauthguard/caddy-authguard/internal/store/local"
)

type countingStore struct {
	store.Store
	reads, writes int
}

func (s *countingStore) Account(ctx context.Context, id account.ID) (*account.Account, error) {
	s.reads++
	return s.Store.Account(ctx, id)
}

func (s *countingStore) Update(ctx context.Context, ids []account.ID, change func(int, *account.Account) error) error {
	s.writes++
	return s.Store.Update(ctx, ids, change)
}

type bareServer struct{ request.Server }

func (bareServer) Authenticated() (string, bool) { return "", false }

// signedIn gives a call that takes one signed-in request through a form.
func signedIn(t testing.TB) (serve func(), counts *countingStore) {
	must := func(err error) {
		if err != nil {
			t.Fatal(err)
		}
	}
	const authorization = "Basic YWxpY2U6Y29ycmVjdCBob3JzZSBiYXR0ZXJ5"
	memory, err := local.Open("", store.Options{MaxKeys: 100})
	must(err)
	t.Cleanup(func() { must(memory.Close()) })
	ring, err := keys.New("the secret of this test")
	must(err)
	ring.SealWith(ring.Current())
	counts = &countingStore{Store: memory}
	f, err := New(Config{}, realm.NewSet(&state.State{Opened: &state.Opened{Store: counts}, Ring: ring}, nil))
	must(err)

	w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "/", nil)
	v := &visit{Form: f, w: w, r: r, realm: realm.Default, cookie: f.cookieFor(realm.Default, r.Host, false)}
	must(v.startSignIn(&probe{authorization: authorization}, "alice"))
	cookie, _, _ := strings.Cut(w.Header().Get("Set-Cookie"), ";")
	cookie = "theme=dark; " + cookie

	lines, q := []string{""}, &request.State{Server: bareServer{}, URL: r.URL}
	app := request.NextFunc(func(w http.ResponseWriter, r *http.Request) error {
		if r.Header.Get("Authorization") != authorization || r.Header.Get("Cookie") != "theme=dark" {
			t.Fatalf("the app got %v", r.Header)
		}
		w.WriteHeader(http.StatusOK)
		return nil
	})
	return func() {
		lines[0], r.Header["Cookie"] = cookie, lines
		delete(r.Header, "Authorization")
		must(f.Serve(w, r, q, app))
	}, counts
}

func TestASignedInRequestWritesNothingAndAllocatesLittle(t *testing.T) {
	serve, counts := signedIn(t)
	counts.writes = 0
	if allocations := testing.AllocsPerRun(100, serve); allocations > 3 || counts.writes != 0 || counts.reads < 100 {
		t.Errorf("%v allocations a request, and in all %d reads and %d writes", allocations, counts.reads, counts.writes)
	}
}

func BenchmarkSignedIn(b *testing.B) {
	serve, _ := signedIn(b)
	b.ReportAllocs()
	for b.Loop() {
		serve()
	}
}
