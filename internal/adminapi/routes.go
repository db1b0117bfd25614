package adminapi

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"time"

	"github.com/caddyserver/caddy/v2"

	"github.com/caddyauthguard/caddy-authguard/internal/operate"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

const (
	maxRequest = 64 << 10
	// uploadTime replaces the admin server's 10 seconds, which a large file over a slow link outlasts.
	uploadTime = 15 * time.Minute
)

// Routes gives every route.
func Routes() []Route {
	return []Route{
		{http.MethodGet, "status", serveStatus},
		listingRoute("locks", (*operate.Operator).Locks),
		listingRoute("users", (*operate.Operator).Users),
		listingRoute("top", (*operate.Operator).Top),
		userRoute("user", (*operate.Operator).User),
		requestRoute("unlock", unlock),
		requestRoute("suspend", suspend),
		userRoute("resume", (*operate.Operator).Resume),
		userRoute("reset", (*operate.Operator).Reset),
		requestRoute("invite", invite),
		requestRoute("trust", trust),
		userRoute("remove", (*operate.Operator).Remove),
		importRoute("import", false),
		importRoute("import-dry-run", true),
		{http.MethodGet, "backup", serveBackup},
		{http.MethodPost, "restore", serveRestore},
		requestRoute("start-afresh", startAfresh),
		requestRoute("rename-realm", renameRealm),
	}
}

func badRequest(message string) error {
	return &operate.Refusal{Cause: operate.Invalid, Message: message}
}

func answer[T any](w http.ResponseWriter, result *T, err error) error {
	if err != nil {
		return err
	}
	body, err := json.Marshal(result)
	if err == nil {
		w.Header().Set("Content-Type", "application/json")
		_, _ = w.Write(append(body, '\n')) // a client that has gone cannot be told
	}
	return err
}

// uninterrupted keeps a client that hangs up from leaving a change half made, or not audited.
func uninterrupted(r *http.Request) context.Context { return context.WithoutCancel(r.Context()) }

func serveStatus(o *operate.Operator, w http.ResponseWriter, r *http.Request) error {
	return answer(w, o.Status(r.Context()), nil)
}

func listingRoute[T any](name string, list func(*operate.Operator, context.Context, operate.Query) (*T, error)) Route {
	return Route{http.MethodGet, name, func(o *operate.Operator, w http.ResponseWriter, r *http.Request) error {
		query := r.URL.Query()
		page, badPage := strconv.Atoi(cmp.Or(query.Get("page"), "1"))
		limit, badLimit := strconv.Atoi(cmp.Or(query.Get("limit"), strconv.Itoa(operate.DefaultLimit)))
		if badPage != nil || badLimit != nil {
			return badRequest("page and limit must be whole numbers")
		}
		result, err := list(o, r.Context(), operate.Query{Realm: query.Get("realm"), State: query.Get("state"), Page: page, Limit: limit})
		return answer(w, result, err)
	}}
}

func requestRoute[T any](name string, act func(context.Context, *operate.Operator, operate.Request) (*T, error)) Route {
	return Route{http.MethodPost, name, func(o *operate.Operator, w http.ResponseWriter, r *http.Request) error {
		if r.URL.RawQuery != "" { // to ignore a realm there would change the wrong one
			return badRequest("this route takes a JSON body and no query")
		}
		var request operate.Request
		body := json.NewDecoder(http.MaxBytesReader(w, r.Body, maxRequest))
		body.DisallowUnknownFields()
		if err := body.Decode(&request); err != nil {
			return badRequest(`the body must be JSON such as {"user": "alice"}: ` + err.Error())
		}
		result, err := act(uninterrupted(r), o, request)
		return answer(w, result, err)
	}}
}

func userRoute[T any](name string, act func(o *operate.Operator, ctx context.Context, realm, user string) (*T, error)) Route {
	return requestRoute(name, func(ctx context.Context, o *operate.Operator, r operate.Request) (*T, error) {
		return act(o, ctx, r.Realm, r.User)
	})
}

func unlock(ctx context.Context, o *operate.Operator, r operate.Request) (*operate.Unlocked, error) {
	switch {
	case r.User != "" && r.IP+r.Key == "":
		return o.UnlockUser(ctx, r.Realm, r.User)
	case r.IP != "" && r.User+r.Key == "":
		return o.UnlockIP(ctx, r.Realm, r.IP)
	case r.Key != "" && r.User+r.IP == "":
		return o.UnlockKey(ctx, r.Realm, r.Key)
	}
	return nil, badRequest("unlock takes exactly one of: a user, --ip, --key")
}

func requestedLength(r operate.Request, fallback time.Duration) (time.Duration, error) {
	if r.For == "" {
		return fallback, nil
	}
	length, err := caddy.ParseDuration(r.For)
	if err != nil || length < time.Second || length == limiter.Forever {
		return 0, badRequest(fmt.Sprintf("--for takes a length of time from 1s up, such as 30m, 2h or 7d, not %q", r.For))
	}
	return length, nil
}

func suspend(ctx context.Context, o *operate.Operator, r operate.Request) (*operate.Detail, error) {
	length, err := requestedLength(r, limiter.Forever)
	if err != nil {
		return nil, err
	}
	return o.Suspend(ctx, r.Realm, r.User, length, r.New)
}

func invite(ctx context.Context, o *operate.Operator, r operate.Request) (*operate.Invitation, error) {
	life, err := requestedLength(r, operate.InviteLife)
	if err != nil {
		return nil, err
	}
	return o.Invite(ctx, r.Realm, r.User, life)
}

func startAfresh(ctx context.Context, o *operate.Operator, r operate.Request) (*operate.Status, error) {
	if !r.Confirm {
		return nil, badRequest(`this lets every lost account be enrolled anew; send {"confirm": true}`)
	}
	return o.StartAfresh(ctx, r.Realm)
}

func renameRealm(ctx context.Context, o *operate.Operator, r operate.Request) (*operate.Renamed, error) {
	return o.RenameRealm(ctx, r.Realm, r.To)
}

// acceptUpload bounds a file's size and lifts the server's bound on its time.
func acceptUpload(w http.ResponseWriter, r *http.Request, limit int64) error {
	if r.ContentLength > limit {
		r.Body = http.NoBody
		return fmt.Errorf("the file is larger than %d MiB: %w", limit>>20, &http.MaxBytesError{Limit: limit})
	}
	r.Body = http.MaxBytesReader(w, r.Body, limit)
	return http.NewResponseController(w).SetReadDeadline(time.Now().Add(uploadTime))
}

// discardUpload reads the rest of a refused file. A client that is still sending would see a reset, not the cause.
func discardUpload(r *http.Request) {
	_, _ = io.Copy(io.Discard, io.LimitReader(r.Body, operate.MaxBackup)) // the refusal stands either way
}

func serveRestore(o *operate.Operator, w http.ResponseWriter, r *http.Request) error {
	if err := acceptUpload(w, r, operate.MaxBackup); err != nil {
		return err
	}
	result, err := o.Restore(uninterrupted(r), r.Body)
	return answer(w, result, err)
}

func serveBackup(o *operate.Operator, w http.ResponseWriter, r *http.Request) error {
	backup, err := o.Backup(r.Context())
	if err != nil {
		return err
	}
	w.Header().Set("Content-Type", "application/jsonl")
	if backup.Encode(w) != nil {
		panic(http.ErrAbortHandler) // the client must not take a part for the whole
	}
	return nil
}
