package jsonscan

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"strings"
)

// Object finds the wanted members of objects that mostly look alike. It keeps
// the text that led up to each value of the last object, and where the next has
// the same, one comparison passes the comma, the name and the colon.
type Object struct {
	fields []field
	exact  map[string]int // the index of each wanted name
	folded map[string]int // the same by lower-case name
	steps  []step         // what preceded each member of the last object

	// These describe the object that was scanned last.
	input  []byte
	spans  []span // by wanted member
	length int

	// shape caches Shape for objects of shapeLength members. It is zero once a step has changed.
	shape       uint32
	shapeLength int

	scratch []byte
}

type field struct {
	nested *Object
	repeat *Repeats
}

// span is where a member's value lies in the input.
type span struct {
	start, end int32
	plain      bool
	exact      bool // whether its name matched in case too
}

// step is the text from the end of one value to the colon before the next.
type step struct {
	lead []byte
	// head is the first 16 bytes of lead, and mask has the bits of it that lead fills.
	head, mask [2]uint64
	field      int // the index of the wanted member, or -1
	exact      bool
}

const headBytes = 16

func words(b *[headBytes]byte) [2]uint64 {
	return [2]uint64{binary.LittleEndian.Uint64(b[:8]), binary.LittleEndian.Uint64(b[8:])}
}

// begins reports whether b starts with a lead of at most headBytes, by comparing two words.
func (s *step) begins(b *[headBytes]byte) bool {
	return (binary.LittleEndian.Uint64(b[:8])&s.mask[0]^s.head[0])|(binary.LittleEndian.Uint64(b[8:])&s.mask[1]^s.head[1]) == 0
}

// These bound the memory of an Object's steps, whatever the input.
const (
	maxSteps = 4096
	maxLead  = 256
)

// NewObject returns a scanner for the members of those names, which its other
// methods take by their positions. A member whose name differs only in case
// counts where there is none of the exact name.
func NewObject(names ...string) *Object {
	o := &Object{
		fields: make([]field, len(names)), spans: make([]span, len(names)),
		exact: map[string]int{}, folded: map[string]int{},
	}
	for i, name := range names {
		o.exact[name] = i
		o.folded[strings.ToLower(name)] = i
	}
	return o
}

// Nest has inner scan the member whenever it is an object, in the same pass.
func (o *Object) Nest(member int, inner *Object) { o.fields[member].nested = inner }

// Expect passes the member without scanning it whenever it is one of the repeats.
func (o *Object) Expect(member int, r *Repeats) { o.fields[member].repeat = r }

// Scan checks a whole JSON text and returns its value. If that is an object, Get
// then returns its members.
func (o *Object) Scan(b []byte) (Value, error) {
	b = bytes.TrimPrefix(b, []byte("\ufeff"))
	start := skipSpace(b, 0)
	var end int
	var plain bool
	if start < len(b) && b[start] == '{' {
		end = o.scan(b, start, 0)
	} else {
		clear(o.spans)
		o.length = 0
		end, plain = skipValue(b, start, 0)
	}
	if end < 0 {
		return Value{}, failure(b, end)
	}
	if rest := skipSpace(b, end); rest < len(b) {
		return Value{}, fmt.Errorf("%w, at byte %d", ErrTrailing, rest+1)
	}
	return Value{Raw: b[start:end], Plain: plain}, nil
}

// Get returns a member of the object that was scanned last.
func (o *Object) Get(member int) Value {
	s := o.spans[member]
	return Value{Raw: o.input[s.start:s.end], Plain: s.plain}
}

// Len returns how many members the object that was scanned last has, wanted or not.
func (o *Object) Len() int { return o.length }

// Shape returns a hash of the names, in their order, of the object that was scanned last.
func (o *Object) Shape() uint32 {
	if o.shape == 0 || o.shapeLength != o.length {
		o.shape = 1
		o.shapeLength = o.length
		for _, s := range o.steps[:min(o.length, len(o.steps))] {
			o.shape = crc32.Update(o.shape, crc32.IEEETable, s.lead)
		}
	}
	return o.shape
}

// Forget makes a member of the object that was scanned last absent.
func (o *Object) Forget(member int) { o.spans[member] = span{} }

// scan passes the object at i and records its wanted members.
func (o *Object) scan(b []byte, i, depth int) int {
	o.input = b
	clear(o.spans)
	for n := 0; ; n++ {
		var s *step
		if n < len(o.steps) {
			s = &o.steps[n]
		}
		switch {
		case s != nil && len(s.lead) <= headBytes && len(b)-i >= headBytes && s.begins((*[headBytes]byte)(b[i:])),
			s != nil && bytes.HasPrefix(b[i:], s.lead):
			i += len(s.lead)
		case n > 0 && i < len(b) && b[i] == '}':
			o.length = n
			return i + 1
		default:
			s, i = o.learn(b, i, n)
			if s == nil {
				o.length = n
				return i
			}
		}
		start := i
		plain := false
		if i < len(b) && b[i] <= ' ' {
			start = skipSpace(b, i)
		}
		wanted := s.field >= 0 && (s.exact || !o.spans[s.field].exact)
		switch {
		case start >= len(b):
			return ^start
		case b[start] == '"':
			i, plain = skipString(b, start)
		case b[start]-'1' <= 8: // a positive number, which is likely an integer
			i = skipDigits(b, start)
			plain = true
			if i < len(b) && (b[i] == '.' || b[i]|0x20 == 'e') {
				i, plain = skipNumber(b, start)
			}
		case b[start] == '{' && wanted:
			i = o.fields[s.field].scan(b, start, depth+1)
		default:
			i, plain = skipValue(b, start, depth+1)
		}
		if i < 0 {
			return i
		}
		if wanted {
			o.spans[s.field] = span{int32(start), int32(i), plain, s.exact}
		}
	}
}

func (f *field) scan(b []byte, i, depth int) int {
	if f.nested != nil {
		return f.nested.scan(b, i, depth)
	}
	if f.repeat != nil {
		if n := f.repeat.match(b[i:]); n > 0 {
			return i + n
		}
	}
	return skipContainer(b, i, depth)
}

// learn parses what leads to the nth member, from the opening brace or the end of the
// last value, and caches it. It returns no step at the object's end or on a failure.
func (o *Object) learn(b []byte, start, n int) (*step, int) {
	i := start + 1
	if n > 0 {
		i = start
	}
	i = skipSpace(b, i)
	switch {
	case i < len(b) && b[i] == '}':
		return nil, i + 1
	case n == 0:
	case i < len(b) && b[i] == ',':
		i = skipSpace(b, i+1)
	default:
		return nil, ^i
	}
	name, i := skipName(b, i)
	if i < 0 {
		return nil, i
	}
	s := step{field: -1}
	if text, err := name.Text(&o.scratch); err == nil {
		if field, ok := o.exact[string(text)]; ok {
			s.field = field
			s.exact = true
		} else if field, ok := o.folded[string(bytes.ToLower(text))]; ok {
			s.field = field
		}
	}
	if n > len(o.steps) || n >= maxSteps || i-start > maxLead {
		return new(s), i
	}
	if n == len(o.steps) {
		o.steps = append(o.steps, step{})
	}
	s.lead = o.steps[n].lead[:0]
	s.lead = append(s.lead, b[start:i]...)
	var head, mask [headBytes]byte
	for at := range copy(head[:], s.lead) {
		mask[at] = 0xff
	}
	s.head = words(&head)
	s.mask = words(&mask)
	o.steps[n] = s
	o.shape = 0
	return &o.steps[n], i
}

// Repeats is a few objects that have been checked and are likely to come again,
// such as the schemas that some producers send with every message.
type Repeats struct {
	// Texts holds them, the likeliest first.
	Texts [][]byte
}

func (r *Repeats) match(b []byte) int {
	for _, text := range r.Texts {
		if bytes.HasPrefix(b, text) {
			return len(text)
		}
	}
	return 0
}
