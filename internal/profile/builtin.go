package profile

import (
	"embed"
	"io/fs"
	"strings"
)

//go:embed apps/*.caddyfile
var builtins embed.FS

// BuiltinNames lists the profiles that come with the plugin, sorted.
func BuiltinNames() []string {
	files, _ := fs.Glob(builtins, "apps/*.caddyfile") // the pattern is valid
	for i, file := range files {
		files[i] = strings.TrimSuffix(strings.TrimPrefix(file, "apps/"), ".caddyfile")
	}
	return files
}

// Builtin gives the text of one, in the syntax that users write.
func Builtin(name string) (text []byte, ok bool) {
	text, err := builtins.ReadFile("apps/" + name + ".caddyfile")
	return text, err == nil
}
