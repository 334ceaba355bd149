package syntax

import (
	"strings"

	"github.com/ingestd/ingestd/internal/sqlerr"
)

// over parses what follows OVER.
func (p *parser) over() *Window {
	if p.sees("(") {
		return p.window()
	}
	return &Window{At: p.at(), Base: p.name()}
}

func (p *parser) namedWindow() NamedWindow {
	name := p.name()
	p.expect("as")
	return NamedWindow{Name: name, Window: p.window()}
}

func (p *parser) seesFrame() bool { return p.sees("rows") || p.sees("range") || p.sees("groups") }

func (p *parser) window() *Window {
	w := &Window{At: p.at()}
	p.expect("(")
	if isName(p.tok) && !p.sees("partition", "by") && !p.seesFrame() {
		w.Base = p.name()
	}
	if p.accept("partition", "by") {
		w.PartitionBy = list(p, p.expr)
	}
	w.OrderBy = p.orderBy()
	if p.seesFrame() {
		w.Frame = p.frame()
	}
	p.expect(")")
	return w
}

func (p *parser) frame() *Frame {
	at := p.tok.pos
	f := &Frame{Unit: FrameUnit(strings.ToUpper(p.next().text)), End: FrameBound{Kind: CurrentRow}}
	between := p.accept("between")
	f.Start = p.frameBound()
	if between {
		p.expect("and")
		f.End = p.frameBound()
	}
	if f.Start.Kind > f.End.Kind || f.Start.Kind == UnboundedFollowing || f.End.Kind == UnboundedPreceding {
		fail(at, sqlerr.Windowing, "the frame ends before it starts")
	}
	switch {
	case p.accept("exclude", "current", "row"):
		f.Exclude = ExcludeCurrent
	case p.accept("exclude", "group"):
		f.Exclude = ExcludeGroup
	case p.accept("exclude", "ties"):
		f.Exclude = ExcludeTies
	default:
		p.accept("exclude", "no", "others")
	}
	return f
}

func (p *parser) frameBound() FrameBound {
	switch {
	case p.accept("unbounded", "preceding"):
		return FrameBound{Kind: UnboundedPreceding}
	case p.accept("unbounded", "following"):
		return FrameBound{Kind: UnboundedFollowing}
	case p.accept("current", "row"):
		return FrameBound{Kind: CurrentRow}
	}
	b := FrameBound{Kind: Preceding, Offset: p.exprAbove(precNot)}
	if p.accept("following") {
		b.Kind = Following
	} else if !p.accept("preceding") {
		p.unexpected("PRECEDING or FOLLOWING")
	}
	return b
}
