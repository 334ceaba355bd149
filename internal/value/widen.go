package value

// intDigits is the number of digits in the largest integer of each width.
var intDigits = map[int32]int32{16: 5, 32: 10, 64: 19}

// Widens reports whether every value of one type is exactly a value of another.
func Widens(from, to Type) bool {
	switch {
	case from.Kind == Array && to.Kind == Array:
		return from.Elem == to.Elem && Widens(from.Element(), to.Element())
	case from.Kind == Int && to.Kind == Int:
		return from.Size <= to.Size
	case from.Kind == Int && to.Kind == Decimal:
		digits := intDigits[from.Size]
		return to.Size == 0 || to.Size-to.Scale >= digits
	case from.Kind == Int && to.Kind == Double:
		return from.Size <= 32
	case from.Kind == to.Kind:
		return to.Size == 0 || from.Size != 0 && to.Scale >= from.Scale && to.Size-to.Scale >= from.Size-from.Scale
	}
	return from.Kind == Real && to.Kind == Double || from.Kind == Time && to.Kind == Interval
}

// SameKeys reports whether widening leaves the key encoding of every value as it is.
func SameKeys(from, to Type) bool {
	return from.Kind == to.Kind || from.Kind == Real || from.Kind == Time && to.Kind == Interval
}

// AppendWidened appends a cell of one type as a cell of a type that it Widens to.
func AppendWidened(dst []byte, c Cell, from, to Type) []byte {
	switch {
	case c[0] < firstLengthTag:
		return append(dst, c...)
	case from.Kind == Time && to.Kind == Interval:
		return AppendCell(dst, NewInterval(0, 0, c.Value(Time).n))
	case SameKeys(from, to) && to.Scale <= from.Scale:
		return append(dst, c...)
	}
	v, _ := Parse(to, c.Value(from.Kind).String()) // it fits, as the type is wider
	return AppendCell(dst, v)
}
