package redis

import (
	"encoding/binary"
	"encoding/json"
	"flag"
	"maps"
	"math"
	"net/http"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/pquerna/otp/hotp"
	"github.com/redis/rueidis"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
	"github.com/caddyauthguard/caddy-authguard/internal/store/redis/redistest"
)

// The data set was written by a Caddy built from release a89d5ab, on Redis 7.0:
//
//	go test ./e2e/redis -run DataSet -write-with /path/to/that/caddy
//
// As it is loaded, every instant in it moves forward by its age, so the test does not depend on the date.
const dataSetFile = "testdata/a89d5ab.json"

var writeWith = flag.String("write-with", "", "write "+dataSetFile+" anew, with this build of Caddy")

const (
	tokenSecret = "GEZDGNBVGY3TQOJQGEZDGNBVGY3TQOJQ"
	dataSetSite = `{
	authguard {
		store {$STORE}
		secret ` + secret + `
	}
}

{$SITE} {
	route /login {
		auth_throttle custom {
			username field user
			lockout user 5 24h
			forget 24h
			trust 24h
			success status 200
		}
		@right query password=right
		respond @right 200
		respond 401
	}
	route / {
		mfa_gate {
			user {header.User}
			session 24h
			idle 24h
		}
		respond "inside"
	}
}
`
)

// dataSet is what Redis held, with what alice holds.
type dataSet struct {
	Written            int64
	Cookie, OTPAuthURL string
	RecoveryCodes      []string
	// Binary has the trusts, and Strings the other keys with one value.
	Strings map[string]string
	Binary  map[string][]byte
	Hashes  map[string]map[string]string
}

func connect(t *testing.T, server *redistest.Server) rueidis.Client {
	client, err := rueidis.NewClient(rueidis.ClientOption{InitAddress: []string{server.Addr()}})
	rig.Must(t, err)
	t.Cleanup(client.Close)
	return client
}

func tryPassword(c *rig.Caddy, name, address, password string) rig.Response {
	return c.Client().From(address).PostForm("/login?password="+password, "user", name)
}

func counterCode(t *testing.T, counter uint64) string {
	code, err := hotp.GenerateCode(tokenSecret, counter)
	rig.Must(t, err)
	return code
}

func writeDataSet(t *testing.T) {
	server, store := rig.RedisStore(t)
	c := rig.Start(t, strings.Replace(dataSetSite, "{$STORE}", store, 1), rig.Binary(*writeWith))
	app := c.Client().With("User", "alice").Enrol("/")
	session := c.Client().With("User", "alice").Verify("/", app.RecoveryCodes[0]).Want(http.StatusOK).Cookie("authguard")
	c.Operate("import", c.WriteFile("tokens.csv", "user,secret,type\nbob,"+tokenSecret+",hotp\n"))
	c.Client().With("User", "bob").Verify("/", counterCode(t, 0)).Want(http.StatusOK)
	c.Operate("suspend", "carol", "--new")
	tryPassword(c, "locked", "192.0.2.1", right).Want(http.StatusOK)
	for name, failures := range map[string]int{"locked": 5, "halfway": 2} {
		for range failures {
			tryPassword(c, name, "192.0.2.2", "wrong").Want(http.StatusUnauthorized)
		}
	}
	c.Stop()

	data := dataSet{
		Written: time.Now().UnixMilli(), Cookie: session.Name + "=" + session.Value, OTPAuthURL: app.URL, RecoveryCodes: app.RecoveryCodes[:2],
		Strings: map[string]string{}, Binary: map[string][]byte{}, Hashes: map[string]map[string]string{},
	}
	client := connect(t, server)
	for _, key := range slices.DeleteFunc(strings.Fields(server.Do("KEYS", "*")), func(key string) bool { return strings.HasSuffix(key, "pulse") }) {
		var err error
		switch {
		case server.Do("TYPE", key) == "hash":
			data.Hashes[key], err = client.Do(t.Context(), client.B().Hgetall().Key(key).Build()).AsStrMap()
		case strings.Contains(key, ":t:"):
			data.Binary[key], err = client.Do(t.Context(), client.B().Get().Key(key).Build()).AsBytes()
		default:
			data.Strings[key], err = client.Do(t.Context(), client.B().Get().Key(key).Build()).ToString()
		}
		rig.Must(t, err)
	}
	text, err := json.MarshalIndent(data, "", "\t")
	rig.Must(t, err)
	rig.Must(t, os.WriteFile(dataSetFile, append(text, '\n'), 0o644))
}

func loadDataSet(t *testing.T, server *redistest.Server) (data dataSet) {
	text := rig.ReadFile(t, dataSetFile)
	rig.Must(t, json.Unmarshal([]byte(text), &data))
	age := time.Now().UnixMilli() - data.Written
	text = regexp.MustCompile(`\b\d{13}\b`).ReplaceAllStringFunc(text, func(instant string) string {
		at, err := strconv.ParseInt(instant, 10, 64)
		rig.Must(t, err)
		return strconv.FormatInt(at+age, 10)
	})
	rig.Must(t, json.Unmarshal([]byte(text), &data))
	client := connect(t, server)
	do := func(command rueidis.Completed) { rig.Must(t, client.Do(t.Context(), command).Error()) }
	for key, value := range data.Strings {
		do(client.B().Set().Key(key).Value(value).Build())
	}
	for key, value := range data.Binary {
		for i := 0; i < len(value); i += 24 { // instants, with an address between each two
			binary.BigEndian.PutUint64(value[i:], math.Float64bits(math.Float64frombits(binary.BigEndian.Uint64(value[i:]))+float64(age)))
		}
		do(client.B().Set().Key(key).Value(string(value)).Build())
	}
	for key, fields := range data.Hashes {
		do(client.B().Hset().Key(key).FieldValue().FieldValueIter(maps.All(fields)).Build())
	}
	return data
}

func TestTheDataSetOfAnEarlierReleaseOpensWhole(t *testing.T) {
	t.Parallel()
	if *writeWith != "" {
		writeDataSet(t)
	}
	server, store := rig.RedisStore(t)
	data := loadDataSet(t, server)
	c := rig.Start(t, strings.Replace(dataSetSite, "{$STORE}", store, 1))
	as := func(name string) *rig.Client { return c.Client().With("User", name) }
	rig.Eventually(t, "the store to be checked", func() bool { return c.AdminClient().Get("/authguard/status").JSON().Get("healthy") == "true" })
	as("newcomer").Get("/").Want(http.StatusForbidden, "enroll_required")

	as("alice").With("Cookie", data.Cookie).Get("/").Want(http.StatusOK, "inside")
	as("alice").Verify("/", data.RecoveryCodes[0]).Want(http.StatusForbidden, "invalid_code")
	as("alice").Verify("/", data.RecoveryCodes[1]).Want(http.StatusOK)
	as("alice").Verify("/", rig.NewAuthenticator(t, data.OTPAuthURL).Code(1)).Want(http.StatusOK)
	as("bob").Verify("/", counterCode(t, 0)).Want(http.StatusForbidden, "invalid_code")
	as("bob").Verify("/", counterCode(t, 1)).Want(http.StatusOK)
	as("carol").Get("/").Want(http.StatusForbidden, "suspended")

	tryPassword(c, "locked", "192.0.2.3", right).Want(http.StatusTooManyRequests)
	tryPassword(c, "locked", "192.0.2.1", right).Want(http.StatusOK)
	for range 3 {
		tryPassword(c, "halfway", "192.0.2.3", "wrong").Want(http.StatusUnauthorized)
	}
	tryPassword(c, "halfway", "192.0.2.3", right).Want(http.StatusTooManyRequests)

	server.Do("DEL", "authguard:{default}:a:carol") // this release has never written her account
	rig.Eventually(t, "the loss to shut the gate", func() bool { return as("carol").Get("/").Status == http.StatusServiceUnavailable })
}
