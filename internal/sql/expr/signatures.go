package expr

import (
	"slices"

	"github.com/ingestd/ingestd/internal/value"
)

// A Signature describes a function for the system catalogs.
type Signature struct {
	Name string
	// Generic says that it has no fixed Params and Result.
	Generic                       bool
	Params                        []value.Type
	Result                        value.Type
	Aggregate, Window, ReturnsSet bool
}

// Signatures returns those of the built-in functions, in the order of their names.
func Signatures() (all []Signature) {
	for _, name := range FunctionNames() {
		generic := builtins[name] == nil || genericFunctions[name] != nil
		for _, o := range builtins[name] {
			if slices.Contains(o.params, anyArray) {
				generic = true
			} else {
				all = append(all, Signature{Name: name, Params: o.params, Result: o.result})
			}
		}
		if generic {
			all = append(all, Signature{
				Name: name, Generic: true,
				Aggregate: IsAggregate(name), Window: isWindowFunction(name), ReturnsSet: tableFunctions[name] != nil,
			})
		}
	}
	return all
}
