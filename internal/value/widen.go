package value

// intDigits is the number of digits in the largest integer of each width.
var intDigits = map[int32]int32{16: 5, 32: 10, 64: 19}

// Widens reports whether every value of one type is exactly a value of another.
func Widens(from, to Type) bool {
	switch {
	case from.Kind == Array && to.Kind == Array:
		return Widens(from.Element(), to.Element())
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

// ArrayToJSON reports whether an array type is given up for JSON, which holds each of its values as AppendJSON writes it.
// Stored rows can follow that change. It is no widening, as a database would write some elements in other ways.
func ArrayToJSON(from, to Type) bool { return from.Kind == Array && to.Kind == JSON }

// SameKeys reports whether widening leaves the key encoding of every value as it is.
func SameKeys(from, to Type) bool {
	if from.Kind == Array && to.Kind == Array {
		return SameKeys(from.Element(), to.Element())
	}
	return from.Kind == to.Kind || from.Kind == Real || from.Kind == Time && to.Kind == Interval
}

// AppendWidened appends a cell of one type as a cell of a type that it Widens to, or of JSON if ArrayToJSON.
func AppendWidened(dst []byte, c Cell, from, to Type) []byte {
	switch {
	case c[0] < firstLengthTag, from == to:
		return append(dst, c...)
	case ArrayToJSON(from, to):
		return AppendCell(dst, FromString(JSON, View(AppendJSON(nil, c.Value(Array)))))
	case from.Kind == Array && to.Kind == Array:
		return AppendCell(dst, widenElements(c.Value(Array), from.Element(), to.Element()))
	case from.Kind == Time && to.Kind == Interval:
		return AppendCell(dst, NewInterval(0, 0, c.Value(Time).n))
	case SameKeys(from, to) && to.Scale <= from.Scale:
		return append(dst, c...)
	}
	v, _ := Parse(to, c.Value(from.Kind).String()) // it fits, as the type is wider
	return AppendCell(dst, v)
}

func widenElements(array Value, from, to Type) Value {
	var narrow, wide Cell
	widened, _ := array.MapElements(func(element Value) (Value, error) { // which cannot fail
		narrow = AppendCell(narrow[:0], element)
		wide = AppendWidened(wide[:0], narrow, from, to)
		return wide.Value(to.Kind), nil
	})
	return widened
}
