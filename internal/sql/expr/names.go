package expr

import (
	"slices"
	"strings"
)

// specialFunctions lists the functions that are not in builtins: the aggregates, and those whose
// arguments have no fixed types.
const specialFunctions = `count sum avg min max bool_and every bool_or string_agg
	coalesce nullif greatest least concat concat_ws date pg_typeof
	to_json json_build_array json_build_object json_extract_path json_extract_path_text`

// FunctionNames returns the names of the functions, in order.
func FunctionNames() []string {
	names := strings.Fields(specialFunctions)
	for name := range builtins {
		if !isOperator(name) {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}
