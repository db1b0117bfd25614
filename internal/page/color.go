package page

import (
	"encoding/hex"
	"fmt"
	"math"
	"strings"
)

// color is red, green and blue in sRGB.
type color [3]byte

var (
	black, white = color{}, color{255, 255, 255}
	// The backgrounds in style.css on which a link is hardest to read, in the light and the dark scheme.
	lightBack, darkBack = color{0xf3, 0xf4, 0xf6}, color{0x1b, 0x1f, 0x27}
)

// readable is the contrast that WCAG 2 asks of text at level AA.
const readable = 4.5

// takeColor gives buttons the very colour, and links the nearest shade that can be read in each scheme.
func (b *Brand) takeColor(text string) error {
	digits := strings.TrimPrefix(text, "#")
	if len(digits) == 3 {
		digits = string([]byte{digits[0], digits[0], digits[1], digits[1], digits[2], digits[2]})
	}
	rgb, err := hex.DecodeString(digits)
	if err != nil || len(rgb) != 3 {
		return fmt.Errorf(`%q is not a colour such as "#0b7a55"`, text)
	}
	c, label := color(rgb), white
	if c.contrast(white) < readable {
		label = black
	}
	b.css += fmt.Sprintf(":root { --button: %s; --on-button: %s; --accent: %s; }\n@media (prefers-color-scheme: dark) { :root { --accent: %s; } }\n",
		c, label, c.readableOn(lightBack, black), c.readableOn(darkBack, white))
	return nil
}

func (c color) String() string { return "#" + hex.EncodeToString(c[:]) }

// readableOn mixes in as little of another colour as the background needs.
func (c color) readableOn(background, other color) color {
	mixed := c
	for percent := 1; percent <= 100 && mixed.contrast(background) < readable; percent++ {
		for i := range mixed {
			mixed[i] = byte((int(c[i])*(100-percent) + int(other[i])*percent) / 100)
		}
	}
	return mixed
}

func (c color) contrast(other color) float64 {
	a, b := c.luminance()+0.05, other.luminance()+0.05
	return max(a, b) / min(a, b)
}

func (c color) luminance() (sum float64) {
	for i, weight := range [...]float64{0.2126, 0.7152, 0.0722} {
		v := float64(c[i]) / 255
		if v <= 0.04045 {
			sum += weight * v / 12.92
		} else {
			sum += weight * math.Pow((v+0.055)/1.055, 2.4)
		}
	}
	return sum
}
