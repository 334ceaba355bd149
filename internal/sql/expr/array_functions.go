package expr

import (
	"fmt"
	"iter"
	"slices"
	"strings"

	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

// collectArray returns an array of some elements, unless that is too long.
func collectArray(elements iter.Seq[value.Value]) (value.Value, error) {
	var packed []byte
	for element := range elements {
		if packed = value.Pack(packed, element); len(packed) > MaxString {
			return null, errTooLong
		}
	}
	return value.FromString(value.Array, value.View(packed)), nil
}

// joinArrays takes NULL for an empty array, unless both are NULL.
func joinArrays(a, b value.Value) (value.Value, error) {
	if a.IsNull() && b.IsNull() {
		return null, nil
	}
	return newString(value.Array, a.Str()+b.Str())
}

// dimension returns the function that describes an array's one dimension. An empty array has none.
func dimension(describe func(first, length int64) value.Value) func2 {
	return func(array, n value.Value) (value.Value, error) {
		if n.Int() != 1 || array.Str() == "" {
			return null, nil
		}
		return describe(array.FirstIndex(), int64(array.Len())), nil
	}
}

// markMatches calls visit with each element, and whether it is not distinct from wanted, until that returns false.
func markMatches(array, wanted value.Value, visit func(element value.Value, matches bool) bool) {
	wanted = orderable(wanted)
	for element := range array.Elements() {
		if !visit(element, Compare(element, wanted) == 0) {
			return
		}
	}
}

func arrayPosition(_ *Env, args meteredArgs) (found value.Value, _ error) {
	array, start := args[0], args[2]
	if start.IsNull() && array.Str() != "" {
		return null, sqlerr.New(sqlerr.NullValue, "the start of array_position must not be NULL")
	}
	at := array.FirstIndex()
	markMatches(array, args[1], func(_ value.Value, matches bool) bool {
		if matches && at >= start.Int() {
			found = value.NewInt(at)
		}
		at++
		return found.IsNull()
	})
	return found, nil
}

// rebuildArray returns an array of what rewrite keeps of each element, given its subscript and whether it matches the second argument.
func rebuildArray(rewrite func(args meteredArgs, at int64, element value.Value, matches bool) (value.Value, bool)) meteredFunc {
	return func(_ *Env, args meteredArgs) (value.Value, error) {
		if args[0].IsNull() {
			return null, nil
		}
		var packed []byte
		at := args[0].FirstIndex()
		markMatches(args[0], args[1], func(element value.Value, matches bool) bool {
			if element, keep := rewrite(args, at, element, matches); keep {
				packed = value.Pack(packed, element)
			}
			at++
			return len(packed) <= MaxString
		})
		return newString(value.Array, value.View(packed))
	}
}

// searchAll returns whether every element of one array is in another or, without every, whether some is. NULL is in no array.
func searchAll(every bool) func2 {
	// Sorting pays only if there is much to look for.
	const fewest = 8
	return func(haystack, needles value.Value) (value.Value, error) {
		haystack, needles = orderable(haystack), orderable(needles)
		var set sortedSet
		if needles.Len() >= fewest {
			set = newSortedSet(haystack)
		}
		for needle := range needles.Elements() {
			if found := set.search(needle).Bool() || set == nil && hasElement(haystack, needle); found != every {
				return value.NewBool(found), nil
			}
		}
		return value.NewBool(every), nil
	}
}

func hasElement(array, wanted value.Value) bool {
	for element := range array.Elements() {
		if !element.IsNull() && Compare(element, wanted) == 0 {
			return true
		}
	}
	return false
}

// arrayToString leaves NULLs out, unless its third argument is a text for them.
func arrayToString(env *Env, args meteredArgs) (value.Value, error) {
	if args[0].IsNull() || args[1].IsNull() {
		return null, nil
	}
	var text []byte
	gap := ""
	for element := range args[0].Elements() {
		if element.IsNull() {
			element = args[2]
		}
		if element.IsNull() {
			continue
		}
		if text = AppendOutput(append(text, gap...), element, env.Zone); len(text) > MaxString {
			return null, errTooLong
		}
		gap = args[1].Str()
	}
	return value.NewText(value.View(text)), env.charge(len(text))
}

// splitText yields the parts of a text. A NULL delimiter splits it into characters, and a part that equals nullText becomes NULL.
func splitText(text, delimiter, nullText value.Value) iter.Seq[value.Value] {
	parts := strings.SplitSeq(text.Str(), delimiter.Str())
	if !delimiter.IsNull() && delimiter.Str() == "" {
		parts = slices.Values([]string{text.Str()})
	}
	return func(yield func(value.Value) bool) {
		if text.Str() == "" {
			return
		}
		for part := range parts {
			v := value.NewText(part)
			if !nullText.IsNull() && part == nullText.Str() {
				v = null
			}
			if !yield(v) {
				return
			}
		}
	}
}

func stringToArray(_ *Env, args meteredArgs) (value.Value, error) {
	if args[0].IsNull() {
		return null, nil
	}
	return collectArray(splitText(args[0], args[1], args[2]))
}

func trimArray(array, n value.Value) (value.Value, error) {
	kept := int64(array.Len()) - n.Int()
	if n.Int() < 0 || kept < 0 {
		return null, sqlerr.New(sqlerr.ArraySubscript, "the number of elements to trim must be between 0 and %d", array.Len())
	}
	return sliceArray(array, value.NewInt(0), value.NewInt(array.FirstIndex()+kept-1))
}

func arrayOverloads() []overload {
	one := value.NewInt(1)
	withElement := []value.Type{anyArray, anyElement}
	contains := def2("@>", anyArray, anyArray, tBool, searchAll(true))
	position := defWithNulls("array_position", []value.Type{anyArray, anyElement, tInt}, tInt, arrayPosition)
	split := defWithNulls("string_to_array", []value.Type{tText, tText, tText}, tTexts, stringToArray)
	join := defWithNulls("array_to_string", []value.Type{anyArray, tText, tText}, tText, arrayToString)
	join.printsElements = true
	return []overload{
		defWithNulls("|| array_cat", []value.Type{anyArray, anyArray}, anyArray, func(_ *Env, args meteredArgs) (value.Value, error) {
			return joinArrays(args[0], args[1])
		}),
		defWithNulls("|| array_append", withElement, anyArray, func(_ *Env, args meteredArgs) (value.Value, error) {
			return joinArrays(args[0], value.NewArray(args[1]))
		}),
		defWithNulls("|| array_prepend", []value.Type{anyElement, anyArray}, anyArray, func(_ *Env, args meteredArgs) (value.Value, error) {
			return joinArrays(value.NewArray(args[0]), args[1])
		}),
		contains, contains.swapped("<@"),
		def2("&&", anyArray, anyArray, tBool, searchAll(false)),
		def1("cardinality", anyArray, tInt, func(array value.Value) (value.Value, error) { return value.NewInt(int64(array.Len())), nil }),
		def2("array_length", anyArray, tInt, tInt, dimension(func(_, length int64) value.Value { return value.NewInt(length) })),
		def2("array_lower", anyArray, tInt, tInt, dimension(func(first, _ int64) value.Value { return value.NewInt(first) })),
		def2("array_upper", anyArray, tInt, tInt, dimension(func(first, length int64) value.Value { return value.NewInt(first + length - 1) })),
		def2("array_ndims", anyArray, tInt, tInt, dimension(func(_, _ int64) value.Value { return one })).withDefault(one),
		def2("array_dims", anyArray, tInt, tText, dimension(func(first, length int64) value.Value {
			return value.NewText(fmt.Sprintf("[%d:%d]", first, first+length-1))
		})).withDefault(one),
		position, position.withDefault(value.NewInt(0)),
		defWithNulls("array_positions", withElement, value.ArrayOf(tInt),
			rebuildArray(func(_ meteredArgs, at int64, _ value.Value, matches bool) (value.Value, bool) {
				return value.NewInt(at), matches
			})),
		defWithNulls("array_remove", withElement, anyArray,
			rebuildArray(func(_ meteredArgs, _ int64, element value.Value, matches bool) (value.Value, bool) {
				return element, !matches
			})),
		defWithNulls("array_replace", []value.Type{anyArray, anyElement, anyElement}, anyArray,
			rebuildArray(func(args meteredArgs, _ int64, element value.Value, matches bool) (value.Value, bool) {
				if matches {
					return args[2], true
				}
				return element, true
			})),
		def2("trim_array", anyArray, tInt, anyArray, trimArray),
		join, join.withDefault(null),
		split, split.withDefault(null),
	}
}

// yieldEach yields a row of one column for each value.
func yieldEach(values iter.Seq[value.Value], yield func([]value.Value) error) error {
	row := make([]value.Value, 1)
	for row[0] = range values {
		if err := yield(row); err != nil {
			return err
		}
	}
	return nil
}

func subscripts(env *Env, args []value.Value, yield func([]value.Value) error) error {
	if args[1].Int() != 1 {
		return nil
	}
	first := args[0].FirstIndex()
	last, step := first+int64(args[0].Len())-1, int64(1)
	if len(args) > 2 && args[2].Bool() {
		first, last, step = last, first, -1
	}
	return intSeries(env, []value.Value{value.NewInt(first), value.NewInt(last), value.NewInt(step)}, yield)
}

// expandArray is information_schema._pg_expandarray, with which drivers list the columns of an index.
func expandArray(name string, args []*Expr, _ []value.Field) (*TableCall, error) {
	if len(args) != 1 || args[0].Type.Kind != value.Array {
		return nil, undefined(name, typesOf(args)...)
	}
	columns := []value.Field{{Name: "x", Type: args[0].Type.Element()}, {Name: "n", Type: tInt}}
	return &TableCall{Name: name, Args: args, Columns: columns, rows: func(_ *Env, args []value.Value, yield func([]value.Value) error) error {
		row := []value.Value{null, value.NewInt(0)}
		for row[0] = range args[0].Elements() {
			row[1] = value.NewInt(row[1].Int() + 1)
			if err := yield(row); err != nil {
				return err
			}
		}
		return nil
	}}, nil
}

func arrayTableFunctions() map[string]tableFunction {
	split := func(_ *Env, args []value.Value, yield func([]value.Value) error) error {
		args = append(args, null)
		return yieldEach(splitText(args[0], args[1], args[2]), yield)
	}
	return map[string]tableFunction{
		"_pg_expandarray":     expandArray,
		"generate_subscripts": overloaded(returning(tInt, subscripts, anyArray, tInt), returning(tInt, subscripts, anyArray, tInt, tBool)),
		"string_to_table":     overloaded(returning(tText, split, tText, tText), returning(tText, split, tText, tText, tText)).takingNulls(),
	}
}
