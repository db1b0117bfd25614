package realm

import (
	"encoding/base64"
	"encoding/binary"
	"net/http"
	"strconv"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/keys"
	"github.com/caddyauthguard/caddy-authguard/internal/request"
	"github.com/caddyauthguard/caddy-authguard/limiter"
)

const (
	deviceCookie = "authguard_device_"
	// deviceNames lets one browser keep the cookies of several accounts, and bounds how many.
	deviceNames = 32
	// A cookie is its slot, when it was issued, and a MAC of those with the realm and the exact name.
	deviceFacts = 1 + 8
	// maxDeviceCookies bounds the hashing that one request can ask for.
	maxDeviceCookies = 4
)

func deviceCookieName(secure bool, name limiter.Name) string {
	cookie := deviceCookie + strconv.FormatUint((name.ID^name.Spelling)>>1%deviceNames, deviceNames)
	if secure {
		return "__Host-" + cookie
	}
	return cookie
}

// Device reads the request's device cookie for a user. It is stale if it should be replaced.
func (s *Set) Device(r *http.Request, q *request.State, at *limiter.Attempt, user string) (d limiter.Device, stale bool) {
	if len(r.Header["Cookie"]) == 0 {
		return d, false
	}
	cookies := r.CookiesNamed(deviceCookieName(q.Secure, at.Name))
	for _, c := range cookies[:min(len(cookies), maxDeviceCookies)] {
		if d, current := openDevice(s.Ring, c.Value, at.Policy.Realm, user); d.Issued != 0 {
			return d, !current || s.Store.Now()-d.Issued > at.Policy.Trust.Milliseconds()/2
		}
	}
	return d, false
}

// openDevice gives the zero Device for a cookie that is not this user's.
func openDevice(ring *keys.Ring, value, realm, user string) (d limiter.Device, currentSecret bool) {
	raw, err := base64.RawURLEncoding.DecodeString(value)
	if err != nil || len(raw) <= deviceFacts {
		return d, false
	}
	ok, currentSecret := ring.Verify(keys.DeviceCookie, raw[deviceFacts:], string(raw[:deviceFacts]), realm, user)
	if !ok {
		return d, false
	}
	return limiter.Device{Slot: raw[0], Issued: int64(binary.BigEndian.Uint64(raw[1:]))}, currentSecret
}

func sealDevice(ring *keys.Ring, d limiter.Device, realm, user string) string {
	raw := binary.BigEndian.AppendUint64([]byte{d.Slot}, uint64(d.Issued))
	return base64.RawURLEncoding.EncodeToString(append(raw, ring.MAC(keys.DeviceCookie, string(raw), realm, user)...))
}

// SetDevice gives the browser a device cookie. One that has one keeps its slot, and so its count.
func (s *Set) SetDevice(w http.ResponseWriter, q *request.State, at *limiter.Attempt, user string) {
	d := limiter.Device{Slot: at.Device.Slot, Issued: s.Store.Now()}
	if at.Device.Issued == 0 {
		d.Slot = uint8(s.DeviceSlots.Add(1) % limiter.DeviceSlots)
	}
	http.SetCookie(w, &http.Cookie{
		Name: deviceCookieName(q.Secure, at.Name), Value: sealDevice(s.Ring, d, at.Policy.Realm, user),
		Path: "/", MaxAge: int(max(at.Policy.Trust/time.Second, 1)), Secure: q.Secure, HttpOnly: true, SameSite: http.SameSiteLaxMode,
	})
}
