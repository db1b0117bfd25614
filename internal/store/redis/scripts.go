package redis

import (
	_ "embed"
	"strings"

	"github.com/redis/rueidis"
)

var (
	//go:embed lua/clock.lua
	clockLua string
	//go:embed lua/count.lua
	countLua string
	//go:embed lua/tally.lua
	tallyLua string
	//go:embed lua/reserve.lua
	reserveLua string
	//go:embed lua/settle.lua
	settleLua string
	//go:embed lua/replace.lua
	replaceLua string
	//go:embed lua/update.lua
	updateLua string
	//go:embed lua/meta.lua
	metaLua string
	//go:embed lua/pulse.lua
	pulseLua string
)

// shebang makes a server that is full or read-only refuse a script before it starts.
const shebang = "#!lua\n"

// shebangWhenFull lets a script run on a full server.
const shebangWhenFull = "#!lua flags=allow-oom\n"

type scripts struct {
	reserve, settle, update, updateWhenFull, meta, pulse *rueidis.Lua
}

func newScripts() scripts {
	join := func(parts ...string) *rueidis.Lua { return rueidis.NewLuaScript(shebang + strings.Join(parts, "")) }
	return scripts{
		reserve:        join(clockLua, countLua, tallyLua, reserveLua),
		settle:         join(clockLua, countLua, tallyLua, settleLua),
		update:         join(clockLua, updateLua),
		updateWhenFull: rueidis.NewLuaScript(shebangWhenFull + clockLua + updateLua),
		meta:           join(metaLua),
		pulse:          join(pulseLua),
	}
}
