package importer

import (
	"encoding/hex"
	"errors"
	"math"
	"regexp"
	"strconv"
	"strings"
)

const decimalDigits = "0123456789"

// oathType gives the period of a TOTP token, and the number of digits.
var oathType = regexp.MustCompile(`^(?i)HOTP(?:/(?:E|T(\d+))(?:/(\d))?)?$`)

// isOathLine looks past the type, since "HOTP tokens of the sales team" is a title.
func isOathLine(line string) bool {
	cells := strings.FieldsFunc(line, isBlank)
	return len(cells) >= 4 && oathType.MatchString(cells[0]) && (strings.Contains(cells[0], "/") || cells[2] == "-" || isHexSeed(cells[3]))
}

func isHexSeed(text string) bool {
	return len(text) >= 2*minSecretBytes && consistsOf(text, hexLetters)
}

// readUsersOath reads pam_oath's lines: type, user, PIN, seed and, once used, counter, last code and time.
func readUsersOath(text string, l *list) error {
	l.Format = "pam_oath's users.oath"
	number := 0
	for line := range strings.Lines(text) {
		number++
		cells := strings.FieldsFunc(line, isBlank)
		if len(cells) == 0 || isComment(line) {
			l.noteComment(number, line)
			continue
		}
		r, err := oathRecord(cells)
		if err != nil {
			return atLine(number, err)
		}
		if err := l.add(number, r); err != nil {
			return err
		}
		if pin := cells[2]; pin != "-" && pin != "+" {
			if err := l.note(number, cells[1], "the PIN was not used: the code is entered alone"); err != nil {
				return err
			}
		}
	}
	return nil
}

func oathRecord(cells []string) (r record, err error) {
	kind := oathType.FindStringSubmatch(cells[0])
	if kind == nil || len(cells) < 4 {
		return r, errors.New("expected a type such as HOTP or HOTP/T30/6, a user, a PIN or -, and a seed")
	}
	if r.key, err = hex.DecodeString(cells[3]); err != nil {
		return r, errors.New("the seed is not hexadecimal")
	}
	r.text[fieldUser], r.text[fieldType], r.text[fieldPeriod], r.text[fieldDigits] = cells[1], typeTOTP, kind[1], kind[2]
	used := len(cells) > 5 && len(cells[5]) >= 6 && consistsOf(cells[5], decimalDigits)
	if used && kind[2] == "" { // the module's own digits option decides, and the last code shows it
		r.text[fieldDigits] = strconv.Itoa(len(cells[5]))
	}
	if kind[1] != "" {
		return r, nil
	}
	r.text[fieldType] = typeHOTP
	if len(cells) > 4 {
		r.text[fieldCounter] = cells[4]
	}
	// After use, the counter is that of the last code, which must not pass again.
	if counter, ok := wholeNumber(r.text[fieldCounter], 0); ok && used && counter < math.MaxUint64 {
		r.text[fieldCounter] = strconv.FormatUint(counter+1, 10)
	}
	return r, nil
}

var googleOption = regexp.MustCompile(`(?m)^\s*"\s+(TOTP_AUTH|HOTP_COUNTER|RATE_LIMIT|WINDOW_SIZE|DISALLOW_REUSE)\b`)

func isGoogleAuthenticator(first, text string) bool {
	return !strings.ContainsAny(first, delimiters+":") && googleOption.MatchString(text)
}

// readGoogleAuthenticator reads one user's ~/.google_authenticator: a secret, options and scratch codes.
func readGoogleAuthenticator(text string, l *list) (err error) {
	l.Format = "a .google_authenticator file"
	var r record
	if r.text[fieldUser], err = l.givenUser(); err != nil {
		return err
	}
	options := map[string]string{}
	number, secretLine := 0, 0
	for line := range strings.Lines(text) {
		number++
		switch line = trim(line); {
		case line == "" || line[0] == '#':
		case line[0] == '"':
			if words := strings.FieldsFunc(line[1:], isBlank); len(words) > 0 {
				options[words[0]] = strings.Join(words[1:], " ")
			}
		case secretLine == 0:
			r.text[fieldSecret], secretLine = line, number
		case consistsOf(line, decimalDigits):
			l.noteOnce(number, "the scratch codes were not used: the user can make recovery codes instead")
		default:
			return atLine(number, errors.New("expected an option or a scratch code; import each user's file by itself"))
		}
	}
	has := func(option string) bool { _, ok := options[option]; return ok }
	switch {
	case has("OTP_DISABLED"):
		r.dead = "it is marked as disabled"
	case has("HOTP_COUNTER"):
		r.text[fieldType], r.text[fieldCounter] = typeHOTP, options["HOTP_COUNTER"]
	case has("TOTP_AUTH"):
		r.text[fieldPeriod] = options["STEP_SIZE"]
	default:
		r.dead = "with neither TOTP_AUTH nor HOTP_COUNTER, it is switched off"
	}
	if skew := options["TIME_SKEW"]; skew != "" && skew != "0" {
		l.noteOnce(secretLine, "TIME_SKEW was not used: the token's clock must be right")
	}
	return l.add(max(secretLine, 1), r)
}
