package request

import "testing"

func TestHasDots(t *testing.T) {
	for want, paths := range map[bool][]string{
		true: {
			"/a/../b", "/a/./b", "/a/..", `/a\..\b`, "/a/..;x/b", "/a/.\t./b", "/a/.. /b", "/a/..\x00", "/a/%2E%2e/b", "/%zz/.%252e%2fb", "/a/．．/b",
			"/a/\xc0\xae\xc0\xae/b", "/a/..\xc0\xafb", "/a/..%3f", "/a/..%00", "/a/.%09./b", "/a/..%u2215b",
		},
		false: {"", "/", "/a..b/c.", "/.well-known/x", "/..a", "/.../x", "/a;../b", "/100%/é", "//a"},
	} {
		for _, path := range paths {
			if HasDots(path) != want {
				t.Errorf("HasDots(%q) is %v", path, !want)
			}
		}
	}
	if n := testing.AllocsPerRun(10, func() { HasDots("/static/App.min.js") }); n > 0 {
		t.Errorf("a plain path costs %v allocations", n)
	}
}
