package redis

import (
	"testing"

	"github.com/redis/rueidis"

	"github.com/caddyauthguard/caddy-authguard/internal/store/redis/redistest"
)

// narrowFormat gives a script the string.format of a 32-bit server, where %d holds no more than a 32-bit long.
const narrowFormat = `
local wide = string
local string = setmetatable({ format = function(layout, ...)
  local values, i = { ... }, 0
  for verb in wide.gmatch(layout, '%%[%d.]*(%a)') do
    i = i + 1
    if verb == 'd' then values[i] = math.min(values[i], 2 ^ 31 - 1) end
  end
  return wide.format(layout, unpack(values))
end }, { __index = wide })
`

func TestInstantsSurviveA32BitServer(t *testing.T) {
	in, a := connect(t, Config{URL: redistest.Start(t).URL()}), from(loginPolicy(), "alice", 1)
	common := shebang + narrowFormat + clockLua + countLua + tallyLua
	in.scripts.reserve, in.scripts.settle = rueidis.NewLuaScript(common+reserveLua), rueidis.NewLuaScript(common+settleLua)
	in.admit(a)
	same(t, "guesses beside one in flight", in.guesses(a), 4)
	counts, _ := in.dump()
	same(t, "counts on the server", len(counts), 3)
	for _, count := range counts {
		same(t, "failures on the server", len(count.Tally.Events), 4)
	}
}
