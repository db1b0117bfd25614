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
	dark := bytes.Repeat([]byte{1}, scale)
	for y := range code.Bounds().Dy() {
		top := picture.PixOffset(0, (y+border)*scale)
		row := picture.Pix[top : top+side]
		for x := range code.Bounds().Dx() {
			if red, _, _, _ := code.At(x, y).RGBA(); red == 0 {
				copy(row[(x+border)*scale:], dark)
			}
		}
		for line := 1; line < scale; line++ {
			copy(picture.Pix[top+line*side:], row)
		}
	}
	var out bytes.Buffer
	err = png.Encode(&out, picture)
	return out.Bytes(), err
}
