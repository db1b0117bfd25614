package redis

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"syscall"

	"github.com/redis/rueidis"
)

// unusable marks a fault that waiting will not mend.
type unusable struct{ error }

func (u unusable) Unwrap() error { return u.error }

// damaged reports whether one record is at fault. That must not shut out everybody else.
func damaged(err error) bool {
	if reply, ok := errors.AsType[*rueidis.RedisError](err); ok {
		return strings.HasPrefix(reply.Error(), "WRONGTYPE") || strings.HasPrefix(reply.Error(), "user_script:")
	}
	return errors.Is(err, errDamaged)
}

// full reports whether the server has reached its maxmemory.
func full(err error) bool {
	reply, ok := errors.AsType[*rueidis.RedisError](err)
	return ok && strings.HasPrefix(reply.Error(), "OOM")
}

// temporary reports whether a server's error reply is about its state for now.
func temporary(reply string) bool {
	codes := []string{"LOADING", "BUSY", "OOM", "READONLY", "MASTERDOWN", "CLUSTERDOWN", "TRYAGAIN", "MOVED", "ASK",
		"MISCONF", "NOREPLICAS", "LATE", "max number of clients"}
	return slices.ContainsFunc(codes, func(code string) bool { return strings.HasPrefix(reply, code) })
}

// permanent reports whether an error says that the set-up is wrong, not that the server is away.
func permanent(err error) bool {
	if reply, ok := errors.AsType[*rueidis.RedisError](err); ok {
		return !temporary(reply.Error())
	}
	_, wrong := errors.AsType[unusable](err)
	_, certificate := errors.AsType[*tls.CertificateVerificationError](err)
	_, notTLS := errors.AsType[tls.RecordHeaderError](err)
	op, _ := errors.AsType[*net.OpError](err)
	return wrong || certificate || notTLS || op != nil && op.Op == "remote error"
}

// explainDial adds the likely mistake to an error from connecting.
func explainDial(err error, secure bool) error {
	text, _, _ := strings.Cut(err.Error(), "\n")
	switch {
	case errors.Is(err, rueidis.ErrNoCache) && temporary(text): // rueidis blames the cache for any refusal of CLIENT
		return errors.New(text)
	case errors.Is(err, rueidis.ErrNoCache):
		return unusable{fmt.Errorf("it needs Redis 7 or later, with RESP3 and CLIENT TRACKING or else ?client_cache=0 in the URL: %s", text)}
	case strings.HasPrefix(text, "unknown command 'SENTINEL'"):
		return unusable{errors.New("it is not a sentinel, and with ?master_set= the URL must name sentinels")}
	case secure && errors.Is(err, context.DeadlineExceeded):
		return fmt.Errorf("no answer (if it does not speak TLS, use redis://): %w", err)
	case !secure && (errors.Is(err, syscall.ECONNRESET) || errors.Is(err, io.EOF)):
		return fmt.Errorf("it hung up (if it speaks TLS, use rediss://): %w", err)
	}
	return err
}

// withoutEcho cuts off the arguments that a server quotes for a command it does not know. A password may be among them.
func withoutEcho(err error) error {
	if text, _, quotes := strings.Cut(err.Error(), ", with args beginning with"); quotes {
		return errors.New(text)
	}
	return err
}
