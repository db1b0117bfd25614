package gate_test

import (
	"bytes"
	"cmp"
	"flag"
	"fmt"
	"image"
	"image/color"
	"image/draw"
	"image/png"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/cdproto/page"
	"github.com/chromedp/chromedp"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

// go test ./e2e/gate -run TestEveryPage -pictures
var (
	pictures    = flag.Bool("pictures", false, "remake the pictures in docs/images")
	screenshots = flag.String("screenshots", "", "save every page, in every look, in this `folder`")
)

// pictured is the pages that the docs show.
var pictured = []string{"choose", "enrol", "recovery-codes", "verify", "account"}

// look is a screen that a page may be shown on.
type look struct {
	width int64
	dark  bool
}

func (l look) scheme() string {
	if l.dark {
		return "dark"
	}
	return "light"
}

func (b *browser) wear(l look) {
	b.t.Helper()
	b.do(chromedp.EmulateViewport(l.width, 640))
	call(b, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{
		Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: l.scheme()}},
	})
}

// photograph saves what the flags ask for.
func (b *browser) photograph(name string) {
	b.t.Helper()
	if *screenshots != "" {
		must(b.t, os.MkdirAll(*screenshots, 0o755))
		for _, l := range []look{{360, false}, {360, true}, {1024, false}, {1024, true}} {
			b.wear(l)
			file := filepath.Join(*screenshots, fmt.Sprintf("%s-%d-%s.png", name, l.width, l.scheme()))
			must(b.t, os.WriteFile(file, run(b, chromedp.FullScreenshot(100)), 0o644))
		}
	}
	if *pictures && slices.Contains(pictured, name) {
		const margin = 16
		b.wear(look{width: 1024})
		card := run(b, chromedp.Evaluate[page.Viewport](`(({x, y, width, height}) => ({x, y: y + scrollY, width, height}))(document.querySelector("main").getBoundingClientRect())`))
		shot := call(b, page.CaptureScreenshot, page.CaptureScreenshotParams{
			CaptureBeyondViewport: new(true),
			Clip:                  &page.Viewport{X: card.X - margin, Y: card.Y - margin, Width: card.Width + 2*margin, Height: card.Height + 2*margin, Scale: 1.5},
		})
		small, err := shrink(shot.Data)
		must(b.t, err)
		must(b.t, os.WriteFile(rig.Path(b.t, "docs/images/"+name+".png"), small, 0o644))
	}
}

// shrink keeps a PNG's commonest colours, which is nearly all that a page has.
func shrink(data []byte) ([]byte, error) {
	full, err := png.Decode(bytes.NewReader(data))
	if err != nil {
		return nil, err
	}
	uses, bounds := map[color.Color]int{}, full.Bounds()
	for y := range bounds.Dy() {
		for x := range bounds.Dx() {
			uses[full.At(x, y)]++
		}
	}
	colours := slices.SortedFunc(maps.Keys(uses), func(a, b color.Color) int { return cmp.Compare(uses[b], uses[a]) })
	small := image.NewPaletted(bounds, colours[:min(len(colours), 128)])
	draw.Draw(small, bounds, full, bounds.Min, draw.Src)
	var out bytes.Buffer
	err = (&png.Encoder{CompressionLevel: png.BestCompression}).Encode(&out, small)
	return out.Bytes(), err
}
