package value

import (
	"encoding/binary"
	"math/bits"
	"unsafe"
)

// Row is an immutable row: the version of its table's layout as a uvarint, then
// one Cell for each column. A stored row may end in a trailer, which is not data.
type Row []byte

// Cell is one column of a Row. It starts with a uvarint tag: the Kind for Null,
// Absent and Unavailable, and otherwise three plus the length of the bytes that
// follow. So a row can be taken apart without knowing its types.
//
// Numbers, floats' bits and times are big-endian two's complement in the fewest
// bytes. An Interval is its months and its days in four bytes each, and then its
// microseconds as a number. Every other kind is its Str.
type Cell []byte

const firstLengthTag = 3

// StartRow begins a row at the end of dst. The caller appends its cells.
func StartRow(dst []byte, version uint32) []byte { return binary.AppendUvarint(dst, uint64(version)) }

// AppendRow appends a whole row.
func AppendRow(dst []byte, version uint32, values []Value) []byte {
	dst = StartRow(dst, version)
	for _, v := range values {
		dst = AppendCell(dst, v)
	}
	return dst
}

// Version returns the version of the layout that the row was written in.
func (r Row) Version() uint32 {
	if r[0] < 0x80 {
		return uint32(r[0])
	}
	version, _ := binary.Uvarint(r)
	return uint32(version)
}

// Cells appends the row's cells to dst.
func (r Row) Cells(dst []Cell) []Cell {
	at := 1
	for r[at-1] >= 0x80 {
		at++
	}
	for at < len(r) {
		tag := uint64(r[at])
		width := 1
		if tag >= 0x80 {
			tag, width = binary.Uvarint(r[at:])
			if tag == 0 {
				break
			}
		}
		end := at + width + max(int(tag)-firstLengthTag, 0)
		dst = append(dst, Cell(r[at:end]))
		at = end
	}
	return dst
}

// Decode sets row[at] for each of some positions, in rising order. It reads no further than the last of them.
func (r Row) Decode(row []Value, positions []int, kinds []Kind) {
	at := 1
	for r[at-1] >= 0x80 {
		at++
	}
	column := 0
	for i, wanted := range positions {
		for ; column < wanted; column++ {
			at = r.skipCell(at)
		}
		start := at
		at = r.skipCell(at)
		row[wanted] = Cell(r[start:at]).Value(kinds[i])
		column++
	}
}

// skipCell returns the end of the cell that begins at an offset.
func (r Row) skipCell(at int) int {
	tag := int(r[at])
	for shift := 7; r[at] >= 0x80; shift += 7 {
		at++
		tag += (int(r[at]) - 1) << shift // the one takes away the bit that said that more would follow
	}
	return at + 1 + max(tag-firstLengthTag, 0)
}

// trailerTag is a zero encoded as a two-byte uvarint. Cell tags are minimally encoded, so none
// looks like it.
const trailerTag = "\x80\x00"

// AppendTrailer appends a trailer, unless it is empty, to a row that has none.
func AppendTrailer(row, trailer []byte) []byte {
	if len(trailer) == 0 {
		return row
	}
	return append(append(row, trailerTag...), trailer...)
}

// CutTrailer returns the row without its trailer, and the trailer or nil.
func (r Row) CutTrailer() (row Row, trailer []byte) {
	at := 1
	for r[at-1] >= 0x80 {
		at++
	}
	for at < len(r) {
		tag := uint64(r[at])
		width := 1
		if tag >= 0x80 {
			tag, width = binary.Uvarint(r[at:])
			if tag == 0 {
				return r[:at:at], r[at+width:]
			}
		}
		at += width + max(int(tag)-firstLengthTag, 0)
	}
	return r, nil
}

// Through returns the row up to the end of a cell that Cells gave for it.
func (r Row) Through(c Cell) Row { return r[:cap(r)-cap(c)+len(c)] }

// AppendCell appends v as a Cell.
func AppendCell(dst []byte, v Value) []byte {
	switch v.kind {
	case Null, Absent, Unavailable:
		return append(dst, byte(v.kind))
	case Decimal, Text, Bytes, UUID, JSON, Array:
		return append(binary.AppendUvarint(dst, uint64(firstLengthTag+len(v.s))), v.s...)
	case Interval:
		width := signedWidth(v.n)
		dst = append(dst, byte(firstLengthTag+calendarBytes+width))
		return appendLow(append(dst, v.s...), uint64(v.n), width)
	}
	width := signedWidth(v.n)
	return appendLow(append(dst, byte(firstLengthTag+width)), uint64(v.n), width)
}

// signedWidth is the fewest bytes that hold n and its sign.
func signedWidth(n int64) int { return (bits.Len64(uint64(n^n>>63)) + 8) / 8 }

// appendLow appends the low width bytes of n, big-endian.
func appendLow(dst []byte, n uint64, width int) []byte {
	return binary.BigEndian.AppendUint64(dst, n<<(64-8*width))[:len(dst)+width]
}

// IsNull reports whether the cell is NULL.
func (c Cell) IsNull() bool { return Kind(c[0]) == Null }

// Unsent reports whether the cell is Absent or Unavailable.
func (c Cell) Unsent() bool { return Kind(c[0]) == Absent || Kind(c[0]) == Unavailable }

// Value reads the cell as a value of kind k, which shares its memory.
func (c Cell) Value(k Kind) Value {
	if c[0] < firstLengthTag {
		return Value{kind: Kind(c[0])}
	}
	switch k {
	case Decimal, Text, Bytes, UUID, JSON, Array:
		width := 1
		for c[width-1] >= 0x80 {
			width++
		}
		return Value{kind: k, s: View(c[width:])}
	case Interval:
		return Value{kind: k, n: readSigned(c[1+calendarBytes:]), s: View(c[1 : 1+calendarBytes])}
	}
	return Value{kind: k, n: readSigned(c[1:])}
}

func readSigned(digits []byte) int64 {
	n := int64(int8(digits[0]))
	for _, b := range digits[1:] {
		n = n<<8 | int64(b)
	}
	return n
}

// View returns b as a string without copying it. b must not change while the
// string, or a value made from it, is in use.
func View(b []byte) string { return unsafe.String(unsafe.SliceData(b), len(b)) }

// bytesOf is the reverse of View. Nothing may write to the result.
func bytesOf(s string) []byte { return unsafe.Slice(unsafe.StringData(s), len(s)) }

// Pack appends v with its kind, for keeping values of any type compactly. It is also how an array stores its elements.
func Pack(dst []byte, v Value) []byte {
	dst = binary.AppendVarint(append(dst, byte(v.kind)), v.n)
	return append(binary.AppendUvarint(dst, uint64(len(v.s))), v.s...)
}

// Unpack reads the value that Pack put at the start of b, sharing its memory.
func Unpack(b []byte) (v Value, rest []byte) {
	n, width := binary.Varint(b[1:])
	length, lengthWidth := binary.Uvarint(b[1+width:])
	rest = b[1+width+lengthWidth:]
	return Value{kind: Kind(b[0]), n: n, s: View(rest[:length])}, rest[length:]
}
