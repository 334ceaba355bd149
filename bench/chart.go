package main

import (
	"cmp"
	"fmt"
	"html"
	"maps"
	"math"
	"slices"
	"strings"
)

// A chart is an SVG file, and the text that stands for it.
type chart struct{ title, svg string }

const blue, orange, green, grey = "#0969da", "#bc4c00", "#1a7f37", "#9aa4af"

func newChart(title string, width, height int, body string) *chart {
	return &chart{title, fmt.Sprintf(`<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" font-family="sans-serif" font-size="14" fill="#1f2328">
<rect width="100%%" height="100%%" fill="#fff"/>
%s</svg>
`, width, height, body)}
}

// rateChart draws the rates as bars. It leaves out the floor contestant, which keeps no table.
func rateChart(speeds speeds) *chart {
	const width, left, longest, top, pitch = 750, 260, 400, 44, 32
	names := slices.SortedFunc(maps.Keys(speeds), func(a, b string) int { return cmp.Compare(speeds.median(b), speeds.median(a)) })
	names = slices.DeleteFunc(names, func(name string) bool { return name == floor.name })
	var svg strings.Builder
	fmt.Fprintf(&svg, `<text x="%d" y="26" font-weight="bold">Events a second</text>`+"\n", left)
	for i, name := range names {
		y := top + pitch*i
		length := longest * speeds.median(name) / speeds.median(names[0])
		colour := grey
		if name == product.name {
			colour = blue
		}
		fmt.Fprintf(&svg, `<text x="%d" y="%d" text-anchor="end">%s</text><rect x="%d" y="%d" width="%.1f" height="22" fill="%s"/><text x="%.1f" y="%d">%s</text>`+"\n",
			left-10, y+16, html.EscapeString(titles[name]), left, y, length, colour, left+length+8, y+16, figure(speeds.median(name), 0))
	}
	return newChart("Events a second of each contestant", width, top+pitch*len(names)+8, svg.String())
}

// A panel is one plot of a curveChart. Its rates are on a logarithmic scale.
type panel struct {
	title  string
	left   float64
	figure func(point) float64
	// ticks rise, and scale spaces them.
	ticks []float64
	scale func(float64) float64
}

const panelWidth, panelTop, panelHeight = 270, 44, 240

func (p panel) x(rate float64) float64 {
	return p.left + panelWidth*math.Log(rate/paces[0].rate)/math.Log(paces[len(paces)-1].rate/paces[0].rate)
}

func (p panel) y(value float64) float64 {
	low, high := p.ticks[0], p.ticks[len(p.ticks)-1]
	return panelTop + panelHeight*(p.scale(high)-p.scale(min(max(value, low), high)))/(p.scale(high)-p.scale(low))
}

func (p panel) drawAxes(svg *strings.Builder) {
	fmt.Fprintf(svg, `<text x="%g" y="26" font-weight="bold">%s</text>`+"\n", p.left, p.title)
	for _, tick := range p.ticks {
		fmt.Fprintf(svg, `<path d="M%g %.1fh%d" stroke="#d1d9e0"/><text x="%g" y="%.1f" text-anchor="end">%g</text>`+"\n", p.left, p.y(tick), panelWidth, p.left-8, p.y(tick)+5, tick)
	}
	for _, pace := range paces {
		fmt.Fprintf(svg, `<text x="%.1f" y="%d" text-anchor="middle">%s</text>`+"\n", p.x(pace.rate), panelTop+panelHeight+22, figure(pace.rate, 0))
	}
	fmt.Fprintf(svg, `<text x="%g" y="%d" text-anchor="middle">Events offered, a second</text>`+"\n", p.left+panelWidth/2, panelTop+panelHeight+44)
}

func (p panel) drawCurve(svg *strings.Builder, c curve, colour string) {
	var line []string
	for i, rounds := range c {
		x, y := p.x(paces[i].rate), p.y(sampleOf(rounds, p.figure).median())
		line = append(line, fmt.Sprintf("%.1f,%.1f", x, y))
		fmt.Fprintf(svg, `<circle cx="%.1f" cy="%.1f" r="4" fill="%s"/>`, x, y, colour)
	}
	fmt.Fprintf(svg, `<polyline points="%s" fill="none" stroke="%s" stroke-width="2"/>`+"\n", strings.Join(line, " "), colour)
}

// curveChart draws delay and CPU against the offered rate.
func curveChart(contestants []contestant, curves map[string]curve) *chart {
	const width, legendTop = 760, panelTop + panelHeight + 76
	panels := []panel{
		{"p99 delay, ms", 70, point.p99, []float64{1, 10, 100, 1000, 10_000, 100_000}, math.Log},
		{"Cores", 440, point.busyCores, []float64{0, 0.5, 1, 1.5, 2}, func(v float64) float64 { return v }},
	}
	var svg strings.Builder
	for _, p := range panels {
		p.drawAxes(&svg)
	}
	for i, c := range contestants {
		colour := []string{blue, orange, green}[i]
		for _, p := range panels {
			p.drawCurve(&svg, curves[c.name], colour)
		}
		fmt.Fprintf(&svg, `<text x="%d" y="%d" fill="%s">● %s</text>`+"\n", 70+180*i, legendTop, colour, html.EscapeString(titles[c.name]))
	}
	return newChart("Delay and CPU against the offered rate", width, legendTop+16, svg.String())
}
