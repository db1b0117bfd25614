package mfagate

import (
	"bytes"
	"image"
	"image/color"
	"image/png"

	"github.com/boombuler/barcode/qr"
)

// qrPNG draws a QR code in whole pixels, with the white border that scanners need on a dark page.
func qrPNG(text string) ([]byte, error) {
	const border, scale = 4, 8
	code, err := qr.Encode(text, qr.M, qr.Auto)
	if err != nil {
		return nil, err
	}
	side := (code.Bounds().Dx() + 2*border) * scale
	picture := image.NewPaletted(image.Rect(0, 0, side, side), color.Palette{color.White, color.Black})
	for y := range side {
		for x := range side {
			module := image.Pt(x/scale-border, y/scale-border)
			if !module.In(code.Bounds()) {
				continue
			}
			if red, _, _, _ := code.At(module.X, module.Y).RGBA(); red == 0 {
				picture.SetColorIndex(x, y, 1)
			}
		}
	}
	var out bytes.Buffer
	err = png.Encode(&out, picture)
	return out.Bytes(), err
}
