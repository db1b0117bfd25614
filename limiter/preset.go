package limiter

import "time"

// Preset is a ready-made set of rules for one kind of request.
type Preset struct {
	// CountAll counts every request, not just failures.
	CountAll bool
	// Nameless requests carry no user name.
	Nameless bool
	Rules    []Rule
	// Trust, unless zero, is how long a success should vouch for an address or device.
	Trust time.Duration
	// RepeatsOnce counts the same wrong login once.
	RepeatsOnce bool
	// WayIn lets the owner of an account make a browser trusted with a code.
	WayIn bool
}

// Strict names the preset that also stops slow and distributed guessing.
const Strict = "strict"

// PresetNames lists the presets other than Strict, for error messages.
const PresetNames = "login, register, password_reset, magic_link, email_action, api, token_refresh, device_code, custom"

// PresetNamed returns a fresh copy of a preset. Its rules have no Forget yet.
func PresetNamed(name string) (Preset, bool) {
	limit := func(key string, most int, window time.Duration) Rule {
		return Rule{By: KindOf(key), Key: key, Max: most, Window: window}
	}
	all := func(rules ...Rule) (Preset, bool) { return Preset{CountAll: true, Rules: rules}, true }

	switch name {
	case "login":
		return Preset{Rules: []Rule{
			limit("ip+user", 5, 15*time.Minute),
			limit("ip", 50, 15*time.Minute),
			{By: ByUser, Key: "user", After: 5, First: 2 * time.Second, Longest: 30 * time.Second, Failures: 10, Lock: time.Hour},
		}}, true
	case Strict:
		const day = 24 * time.Hour
		p, _ := PresetNamed("login")
		p.Rules[2].LongestLock = day
		p.Rules = append(p.Rules, limit("password", 10, 30*day))
		p.Trust, p.RepeatsOnce, p.WayIn = 90*day, true, true
		return p, true
	case "register":
		return all(limit("ip", 10, time.Hour), limit("user", 3, time.Hour))
	case "password_reset":
		return all(limit("ip", 20, time.Hour), limit("user", 3, time.Hour))
	case "magic_link":
		return all(limit("ip", 20, time.Hour), limit("user", 5, time.Hour))
	case "email_action":
		return all(limit("ip", 20, time.Hour), limit("ip+user", 5, time.Hour))
	case "api", "token_refresh":
		return all(limit("ip", 100, time.Minute))
	case "device_code":
		return Preset{Nameless: true, Rules: []Rule{limit("ip", 5, 15*time.Minute)}}, true
	case "custom":
		return Preset{}, true
	}
	return Preset{}, false
}
