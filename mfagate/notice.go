package mfagate

import (
	"fmt"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/audit"
	"github.com/caddyauthguard/caddy-authguard/internal/mailer"
)

// notify tells the user of something that they should know even if it was not
// them. It takes the account as it was, so that removing an address is told to it.
func (v *visit) notify(a *account.Account, subject, what string) {
	if v.Mailer == nil {
		return
	}
	address := v.mailbox(a).Address
	if address == "" {
		return
	}
	text := fmt.Sprintf("%s\n\nSite: %s\nAccount: %q\nTime: %s\n", what, v.issuer(), v.User, audit.Instant(v.now).Format("2006-01-02 15:04 UTC"))
	if v.ClientIP != "" {
		text += "From address: " + v.ClientIP + "\n"
	}
	text += "\nIf this was not you, change your password and tell the site's administrator.\n"
	entry, log := v.mailEntry(nil), v.Log
	v.Mailer.Notify(mailer.Message{To: address, Subject: subject + " at " + v.issuer(), Body: text}, func(err error) {
		entry.Err = err
		log.Fold(entry)
	})
}

func (v *visit) mailEntry(cause error) audit.Entry {
	entry := v.entry(audit.EmailFailed)
	entry.Factor, entry.Err = account.Email, cause
	return entry
}

func (v *visit) entry(event string) audit.Entry {
	return audit.Entry{Event: event, Realm: v.Realm, Action: v.action, User: v.User, ClientIP: v.ClientIP, Host: v.r.Host, Path: v.URL.Path}
}

func (v *visit) record(event, factor string) {
	entry := v.entry(event)
	entry.Factor = factor
	v.Log.Write(entry)
}
