package browser

import (
	"bytes"
	"cmp"
	_ "embed"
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
	pictures    = flag.Bool("pictures", false, "remake the pictures that docs/images has")
	screenshots = flag.String("screenshots", "", "save every page, in every look, in this `folder`")
)

// Look is a screen that a page may be shown on.
type Look struct {
	Width int64
	Dark  bool
}

func (l Look) scheme() string {
	if l.Dark {
		return "dark"
	}
	return "light"
}

func (b *Browser) Wear(l Look) {
	b.T.Helper()
	b.Do(chromedp.EmulateViewport(l.Width, 640))
	Call(b, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{
		Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: l.scheme()}},
	})
}

// photograph saves what the flags ask for.
func (b *Browser) photograph(name string) {
	b.T.Helper()
	if *screenshots != "" {
		must(b.T, os.MkdirAll(*screenshots, 0o755))
		for _, l := range []Look{{360, false}, {360, true}, {1024, false}, {1024, true}} {
			b.Wear(l)
			file := filepath.Join(*screenshots, fmt.Sprintf("%s-%d-%s.png", name, l.Width, l.scheme()))
			must(b.T, os.WriteFile(file, Run(b, chromedp.FullScreenshot(100)), 0o644))
		}
	}
	picture := rig.Path(b.T, "docs/images/"+name+".png")
	if _, err := os.Stat(picture); err == nil && *pictures {
		const margin = 16
		b.Wear(Look{Width: 1024})
		card := Run(b, chromedp.Evaluate[page.Viewport](`(({x, y, width, height}) => ({x, y: y + scrollY, width, height}))(document.querySelector("main").getBoundingClientRect())`))
		shot := Call(b, page.CaptureScreenshot, page.CaptureScreenshotParams{
			CaptureBeyondViewport: new(true),
			Clip:                  &page.Viewport{X: card.X - margin, Y: card.Y - margin, Width: card.Width + 2*margin, Height: card.Height + 2*margin, Scale: 1.5},
		})
		small, err := shrink(shot.Data)
		must(b.T, err)
		must(b.T, os.WriteFile(picture, small, 0o644))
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

//go:embed inspect.js
var inspection string

// Inspect checks the page on the narrowest phone, light and dark.
func (b *Browser) Inspect(name string) {
	b.T.Helper()
	for _, l := range []Look{{320, false}, {320, true}} {
		b.Wear(l)
		if faults := b.Eval(inspection); faults != "" {
			b.T.Errorf("page %s, %s:\n%s", name, l.scheme(), faults)
		}
	}
	b.photograph(name)
}

// Focused waits for the focus to come to an element, which happens once the page is first drawn.
func (b *Browser) Focused(id string) {
	b.T.Helper()
	rig.Eventually(b.T, "the focus on #"+id, func() bool { return b.Eval("document.activeElement.id") == id })
}
