package registry

import (
	"regexp"
	"strings"

	"google.golang.org/protobuf/reflect/protoreflect"
)

// In Protobuf itself a field without presence has no NULL, and unset means zero.
// Confluent's converter, though, writes nullable columns as such fields unless it
// is told otherwise, and always writes arrays and maps so. It then leaves a NULL
// unset, exactly as it does a zero. The functions here find those fields.

// converterRootName matches the converter's names for Debezium's flattened row, and for a row with no name.
var converterRootName = regexp.MustCompile(`^(Value|ConnectDefault\d+)$`)

// convertedRow returns the message that holds a table's columns if the root looks like the converter's work, or else nil.
func convertedRow(root protoreflect.MessageDescriptor) protoreflect.MessageDescriptor {
	fields := root.Fields()
	if after := fields.ByName("after"); after != nil && fields.ByName("op") != nil {
		return after.Message()
	}
	if root.Name() == "Key" { // which has no NULL
		return nil
	}
	if converterRootName.MatchString(string(root.Name())) {
		return root
	}
	for i := range fields.Len() {
		if fieldParameters(fields.Get(i))["connect.type"] != "" {
			return root
		}
	}
	return nil
}

// declaresNullables reports whether a message, or one declared in it, has an optional or
// a wrapped field. The converter's settings hold for a whole schema, so its plain
// fields are then NOT NULL.
func declaresNullables(d protoreflect.MessageDescriptor) bool {
	for i := range d.Fields().Len() {
		if f := d.Fields().Get(i); f.HasOptionalKeyword() || f.Message() != nil && isWrapper(f.Message()) {
			return true
		}
	}
	for i := range d.Messages().Len() {
		if declaresNullables(d.Messages().Get(i)) {
			return true
		}
	}
	return false
}

func isWrapper(d protoreflect.MessageDescriptor) bool {
	name := string(d.FullName())
	return strings.HasPrefix(name, "google.protobuf.") && strings.HasSuffix(name, "Value") &&
		d.Fields().Len() == 1 && d.Fields().Get(0).Message() == nil && !d.Fields().Get(0).IsList()
}

// ambiguousZeros returns the fields under a root whose zero may stand for NULL.
func ambiguousZeros(root protoreflect.MessageDescriptor) map[protoreflect.FullName]bool {
	row := convertedRow(root)
	if row == nil {
		return nil
	}
	nullables := declaresNullables(root) || declaresNullables(row)
	ambiguous := map[protoreflect.FullName]bool{}
	for i := range row.Fields().Len() {
		f := row.Fields().Get(i)
		ambiguous[f.FullName()] = !f.HasPresence() && (!nullables || f.Cardinality() == protoreflect.Repeated)
	}
	return ambiguous
}
