package importer

import (
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"strings"

	"go.yaml.in/yaml/v3"
)

const autheliaTokens = "totp_configurations"

var errAutheliaShape = errors.New("expected a list under totp_configurations, each item with a username and a secret")

func isAuthelia(text string) bool {
	for line := range strings.Lines(text) {
		if key, _, ok := strings.Cut(line, ":"); ok {
			switch unwrap(strings.Trim(key, "'")) {
			case autheliaTokens, "webauthn_credentials", "webauthn_devices":
				return true
			}
		}
	}
	return false
}

// readAuthelia reads what `authelia storage user totp export` writes.
func readAuthelia(text string, l *list) error {
	l.Format = "Authelia's YAML export"
	decoder := yaml.NewDecoder(strings.NewReader(plainSpaces(text)))
	for {
		var document yaml.Node
		switch err := decoder.Decode(&document); {
		case errors.Is(err, io.EOF):
			return nil
		case err != nil:
			line := 1
			_, _ = fmt.Sscanf(err.Error(), "yaml: line %d", &line) // the rest may quote the file
			return atLine(line, errors.New("this is not valid YAML; look for a tab, a wrong indent or an unclosed quote"))
		}
		if root := document.Content[0]; root.Kind == yaml.MappingNode {
			if err := readAutheliaLists(root.Content, l); err != nil {
				return err
			}
		} else if root.Tag != "!!null" {
			return atLine(root.Line, errAutheliaShape)
		}
	}
}

func readAutheliaLists(pairs []*yaml.Node, l *list) error {
	for i := 0; i < len(pairs); i += 2 {
		switch key, items := pairs[i], pairs[i+1]; {
		case strings.HasPrefix(key.Value, "webauthn"):
			return atLine(key.Line, errors.New("passkeys cannot be imported; use the file of `authelia storage user totp export`"))
		case key.Value != autheliaTokens, items.Kind != yaml.SequenceNode && items.Tag != "!!null":
			return atLine(key.Line, errAutheliaShape)
		default:
			for _, item := range items.Content {
				if err := readAutheliaToken(item, l); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

func readAutheliaToken(item *yaml.Node, l *list) error {
	if item.Kind != yaml.MappingNode {
		return atLine(item.Line, errAutheliaShape)
	}
	var names, values []string
	for i := 0; i < len(item.Content); i += 2 {
		key, value := item.Content[i], item.Content[i+1]
		if value.Kind != yaml.ScalarNode {
			return atLine(value.Line, errAutheliaShape)
		}
		if value.Tag != "!!null" && key.Value != "created_at" && key.Value != "last_used_at" {
			names, values = append(names, key.Value), append(values, value.Value)
		}
	}
	r, err := l.namedRecord(item.Line, "key", names, values)
	if err != nil {
		return atLine(item.Line, err)
	}
	// The export has Base64 of the Base32 text.
	secret, err := decodeBase64(r.text[fieldSecret])
	if err != nil || !consistsOf(strings.ToUpper(string(secret)), base32Letters+"=") {
		return atLine(item.Line, errors.New("the secret is encrypted or damaged; make the file with `authelia storage user totp export`, which decrypts it"))
	}
	r.text[fieldSecret] = string(secret)
	return l.add(item.Line, r)
}

// decodeBase64 allows line breaks and missing padding.
func decodeBase64(text string) ([]byte, error) {
	return base64.RawStdEncoding.DecodeString(strings.TrimRight(strings.Join(strings.FieldsFunc(text, isBlank), ""), "="))
}
