package expr

import (
	"bytes"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/ingestd/ingestd/internal/format/jsonscan"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

// maxJSONDepth bounds the nesting of json that is compared or rewritten, since each level
// scans the levels inside it again.
const maxJSONDepth = 200

var errJSONDepth = sqlerr.New(sqlerr.TooComplex, "json nested more than %d deep cannot be compared or rewritten", maxJSONDepth)

// CanonicalJSON rewrites a document so that those which jsonb takes to be equal
// have the same text, whatever their keys' order or their numbers' spelling.
func CanonicalJSON(v value.Value) (value.Value, error) {
	text, err := appendCanonical(nil, document(v), 0)
	return value.FromString(value.JSON, string(text)), err
}

func appendCanonical(dst []byte, doc jsonscan.Value, depth int) ([]byte, error) {
	switch doc.Kind() {
	case jsonscan.String:
		return value.AppendQuoted(dst, unquote(doc)), nil
	case jsonscan.Number:
		return appendCanonicalNumber(dst, value.View(doc.Raw)), nil
	case jsonscan.Bool, jsonscan.Null:
		return append(dst, doc.Raw...), nil
	}
	if depth == maxJSONDepth {
		return nil, errJSONDepth
	}
	members := map[string]jsonscan.Value{}
	for key, member := range doc.Members() {
		members[unquote(key)] = member
	}
	names := slices.Sorted(maps.Keys(members))
	items := slices.Collect(doc.Elements())
	for _, name := range names {
		items = append(items, members[name])
	}
	dst = append(dst, doc.Raw[0])
	for i, item := range items {
		if i > 0 {
			dst = append(dst, ',')
		}
		if doc.Kind() == jsonscan.Members {
			dst = append(value.AppendQuoted(dst, names[i]), ':')
		}
		var err error
		if dst, err = appendCanonical(dst, item, depth+1); err != nil {
			return nil, err
		}
	}
	return append(dst, doc.Raw[len(doc.Raw)-1]), nil
}

// significantDigits returns those of a number, and the power of ten that they are multiplied by. Zero has none.
func significantDigits(number string) (significant string, exponent int64) {
	mantissa, exponentText, _ := strings.Cut(strings.ToLower(number), "e")
	exponent, _ = strconv.ParseInt(exponentText, 10, 62) // zero if there is none
	whole, fraction, _ := strings.Cut(mantissa, ".")
	digits := strings.TrimLeft(whole+fraction, "-0")
	significant = strings.TrimRight(digits, "0")
	return significant, exponent + int64(len(digits)-len(significant)-len(fraction))
}

// appendCanonicalNumber writes the significant digits and an exponent.
func appendCanonicalNumber(dst []byte, number string) []byte {
	significant, exponent := significantDigits(number)
	if significant == "" {
		return append(dst, '0')
	}
	if number[0] == '-' {
		dst = append(dst, '-')
	}
	dst = append(dst, significant...)
	dst = append(dst, 'e')
	return strconv.AppendInt(dst, exponent, 10)
}

func containsJSON(env *Env, args meteredArgs) (value.Value, error) {
	a, b := args[0], args[1]
	a, err := CanonicalJSON(a)
	if err != nil {
		return null, err
	}
	if b, err = CanonicalJSON(b); err != nil {
		return null, err
	}
	outer, inner := document(a), document(b)
	// At the top, and only there, an array contains each of its scalars.
	if outer.Kind() == jsonscan.Array && inner.Kind() != jsonscan.Array && inner.Kind() != jsonscan.Members {
		found, err := anyElementContains(env, outer, inner)
		return value.NewBool(found), err
	}
	found, err := contains(env, outer, inner)
	return value.NewBool(found), err
}

// contains implements @> for canonical documents.
func contains(env *Env, outer, inner jsonscan.Value) (bool, error) {
	if outer.Kind() != inner.Kind() {
		return false, nil
	}
	switch inner.Kind() {
	case jsonscan.Array:
		for wanted := range inner.Elements() {
			if found, err := anyElementContains(env, outer, wanted); !found {
				return false, err
			}
		}
		return true, nil
	case jsonscan.Members:
		for key, wanted := range inner.Members() {
			if found, err := memberContains(env, outer, key, wanted); !found {
				return false, err
			}
		}
		return true, nil
	}
	return bytes.Equal(outer.Raw, inner.Raw), nil
}

func anyElementContains(env *Env, array, wanted jsonscan.Value) (bool, error) {
	for element := range array.Elements() {
		if err := env.charge(len(element.Raw) + len(wanted.Raw)); err != nil {
			return false, err
		}
		if found, err := contains(env, element, wanted); found || err != nil {
			return found, err
		}
	}
	return false, nil
}

// memberContains can stop at the first match, since a canonical object has each key once and in one spelling.
func memberContains(env *Env, object, wantedKey, wanted jsonscan.Value) (bool, error) {
	for key, member := range object.Members() {
		if err := env.charge(len(key.Raw) + len(member.Raw)); err != nil {
			return false, err
		}
		if bytes.Equal(key.Raw, wantedKey.Raw) {
			return contains(env, member, wanted)
		}
	}
	return false, nil
}
