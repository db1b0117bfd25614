package adminapi

import (
	"cmp"
	"fmt"
	"io"
	"net/http"
	"strconv"

	"github.com/caddyauthguard/caddy-authguard/internal/importer"
	"github.com/caddyauthguard/caddy-authguard/internal/operate"
)

// importRoute gives a dry run a route of its own, since an older Caddy would ignore a parameter and import the file.
func importRoute(name string, dryRun bool) Route {
	return Route{http.MethodPost, name, func(o *operate.Operator, w http.ResponseWriter, r *http.Request) (err error) {
		if err := acceptUpload(w, r, importer.MaxSize); err != nil {
			return err
		}
		query := r.URL.Query()
		options := operate.ImportOptions{User: query.Get("user"), DryRun: dryRun}
		for name, flag := range map[string]*bool{"replace": &options.Replace, "revive": &options.Revive} {
			if *flag, err = strconv.ParseBool(cmp.Or(query.Get(name), "false")); err != nil {
				return badRequest(name + " must be true or false")
			}
		}
		file, err := io.ReadAll(r.Body)
		if err != nil {
			return fmt.Errorf("reading the file, which may have up to %d MiB: %w", importer.MaxSize>>20, err)
		}
		result, err := o.Import(uninterrupted(r), query.Get("realm"), file, options)
		return answer(w, result, err)
	}}
}
