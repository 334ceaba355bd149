package registry

import (
	"context"
	"embed"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/bufbuild/protocompile"
	"github.com/bufbuild/protocompile/parser"
	"github.com/bufbuild/protocompile/reporter"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/descriptorpb"
)

// imports holds files that a registry lets a schema import without a reference.
//
//go:embed imports
var imports embed.FS

const (
	protoRootName = "(schema)"
	metaImport    = "confluent/meta.proto"
	fieldMetaName = "confluent.field_meta"
)

// protoDefaults has the text of the defaults that proto3 files declare, which no descriptor may hold.
// They are those of the source's columns, and do not change what an unset field means.
type protoDefaults map[protoreflect.FullName]string

func parseProto(text string, references []reference) (protoreflect.FileDescriptor, protoDefaults, error) {
	defaults := protoDefaults{}
	var mu sync.Mutex // the compiler resolves imports in parallel
	files := map[string]string{}
	for _, ref := range append(references, reference{protoRootName, text}) {
		// The library's own copies of these are what their special forms rely on.
		if !strings.HasPrefix(ref.name, "google/protobuf/") {
			files[ref.name] = ref.text
		}
	}
	resolve := func(name string) (protocompile.SearchResult, error) {
		text, ok := files[name]
		if !ok {
			builtIn, err := imports.ReadFile("imports/" + name)
			if err != nil {
				return protocompile.SearchResult{}, fmt.Errorf("the import %q is not among its references", name)
			}
			text = string(builtIn)
		}
		mu.Lock()
		defer mu.Unlock()
		result, err := parseProtoFile(name, text, defaults)
		return protocompile.SearchResult{ParseResult: result}, err
	}
	compiler := protocompile.Compiler{Resolver: protocompile.WithStandardImports(protocompile.ResolverFunc(resolve))}
	// The result is cached, so it must not depend on a caller's context.
	linked, err := compiler.Compile(context.Background(), protoRootName)
	if err != nil {
		return nil, nil, err
	}
	return linked[0], defaults, nil
}

// parseProtoFile accepts two things that a registry does and protoc does not:
// defaults in proto3, and maps that are spelled as lists of their entries.
func parseProtoFile(name, text string, defaults protoDefaults) (parser.Result, error) {
	handler := reporter.NewHandler(reporter.NewReporter(func(err reporter.ErrorWithPos) error {
		if s := err.Unwrap().Error(); strings.Contains(s, "default values are not allowed in proto3") ||
			strings.Contains(s, "map_entry option should not be set explicitly") {
			return nil
		}
		return err
	}, nil))
	tree, err := parser.Parse(name, strings.NewReader(text), handler)
	if err != nil {
		return nil, err
	}
	result, err := parser.ResultFromAST(tree, true, handler)
	if err != nil && !errors.Is(err, reporter.ErrInvalidSource) {
		return nil, err
	}
	file := result.FileDescriptorProto()
	if file.GetSyntax() == "proto3" {
		defaults.collect(protoreflect.FullName(file.GetPackage()), file.GetMessageType())
	}
	pruneOptions(file.ProtoReflect(), file.GetSyntax() != "proto3")
	// A registry knows Confluent's options without their import.
	if strings.Contains(text, fieldMetaName) && name != metaImport && !slices.Contains(file.Dependency, metaImport) {
		return parseProtoFile(name, text+"\nimport \""+metaImport+"\";", defaults)
	}
	return result, nil
}

func (d protoDefaults) collect(scope protoreflect.FullName, messages []*descriptorpb.DescriptorProto) {
	for _, m := range messages {
		name := scope.Append(protoreflect.Name(m.GetName()))
		for _, field := range m.GetField() {
			for _, option := range field.GetOptions().GetUninterpretedOption() {
				if option.GetName()[0].GetNamePart() == "default" {
					d[name.Append(protoreflect.Name(field.GetName()))] = optionText(option)
				}
			}
		}
		d.collect(name, m.GetNestedType())
	}
}

func optionText(option *descriptorpb.UninterpretedOption) string {
	switch {
	case option.PositiveIntValue != nil:
		return strconv.FormatUint(option.GetPositiveIntValue(), 10)
	case option.NegativeIntValue != nil:
		return strconv.FormatInt(option.GetNegativeIntValue(), 10)
	case option.DoubleValue != nil:
		return strconv.FormatFloat(option.GetDoubleValue(), 'g', -1, 64)
	case option.IdentifierValue != nil:
		return option.GetIdentifierValue()
	}
	return string(option.GetStringValue())
}

// pruneOptions drops the options in a descriptor that play no part in reading, so
// that one whose definition is not at hand does no harm.
func pruneOptions(m protoreflect.Message, defaults bool) {
	m.Range(func(field protoreflect.FieldDescriptor, v protoreflect.Value) bool {
		switch {
		case field.Message() == nil:
		case !field.IsList():
			pruneOptions(v.Message(), defaults)
		default:
			list := v.List()
			kept := 0
			for i := range list.Len() {
				item := list.Get(i)
				if option, ok := item.Message().Interface().(*descriptorpb.UninterpretedOption); !ok {
					pruneOptions(item.Message(), defaults)
				} else if !needsOption(option, defaults) {
					continue
				}
				list.Set(kept, item)
				kept++
			}
			list.Truncate(kept)
		}
		return true
	})
}

func needsOption(option *descriptorpb.UninterpretedOption, defaults bool) bool {
	name := strings.TrimPrefix(option.GetName()[0].GetNamePart(), ".")
	return name == "default" && defaults || slices.Contains([]string{fieldMetaName, "features", "allow_alias", "json_name"}, name)
}

// fieldParameters returns the `params` of a field's Confluent option.
func fieldParameters(field protoreflect.FieldDescriptor) map[string]string {
	parameters := map[string]string{}
	proto.RangeExtensions(field.Options(), func(t protoreflect.ExtensionType, _ any) bool {
		option := t.TypeDescriptor()
		if option.FullName() != fieldMetaName || option.Message() == nil || option.IsList() {
			return true
		}
		if params := option.Message().Fields().ByName("params"); params != nil && params.IsMap() {
			field.Options().ProtoReflect().Get(option).Message().Get(params).Map().Range(func(k protoreflect.MapKey, v protoreflect.Value) bool {
				parameters[k.String()] = v.String()
				return true
			})
		}
		return false
	})
	return parameters
}
