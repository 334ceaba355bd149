// Package schema works out the catalog that a configuration asks for, and the change that leads there from a stored one.
package schema

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/sql/plan"
	"github.com/ingestd/ingestd/pipeline/internal/route"
)

// Define checks all the SQL of a configuration, and returns the catalog that it asks for together with
// the stored tables that its mirrors have made. Its error is a *config.Error.
func Define(c *config.Config, stored *catalog.Catalog, now time.Time) (*catalog.Catalog, error) {
	wanted, err := withMirrored(c, stored)
	if err != nil {
		return nil, c.Locate(err)
	}
	if wanted, err = plan.Define(wanted, now.UnixMicro()); err != nil {
		return nil, c.Locate(err)
	}
	var diagnostics []error
	for _, p := range c.Pipelines {
		_, err := route.New(plan.Context{Catalog: wanted}, p, p.Table)
		diagnostics = append(diagnostics, err)
	}
	if err := errors.Join(diagnostics...); err != nil {
		return nil, c.Locate(err)
	}
	return wanted, nil
}

// withMirrored adds the tables that mirrors have made. They stay until they are dropped, or a declared one takes their place.
func withMirrored(c *config.Config, stored *catalog.Catalog) (*catalog.Catalog, error) {
	wanted := c.Catalog.Clone()
	for _, t := range stored.Tables {
		if t.Mirror == nil || slices.Contains(wanted.DropTables, t.Name) {
			continue
		}
		shape := catalog.Shape{Name: t.Name}
		if p := mirrorOf(c, stored, t); p != nil {
			if name := p.Mirror.NameOf(t.Mirror); wanted.Table(name) == nil {
				shape.Name = name
			}
			if !p.Takes(t.Mirror.Source) && t.Mirror.Merged == nil {
				wanted.Waiting = append(wanted.Waiting, fmt.Sprintf("Pipeline %q leaves table %q out, so it is no longer kept up to date; list it in drop_tables.", p.Name, t.Name))
			}
			shape = p.Mirror.Shape(stored, t, shape.Name)
			if err := CheckExcluded(shape.Excluded, t.Names(t.Key)); err != nil {
				return nil, &catalog.Diagnostic{Place: catalog.Place{Block: "pipeline", Name: p.Name}.Of("exclude", ""), Summary: "Key excluded",
					Detail: fmt.Sprintf("Table %q is stored, and %v.", t.Name, err)}
			}
		}
		if wanted.Table(shape.Name) == nil {
			table, waiting, err := t.Wanted(shape)
			if err != nil {
				return nil, err
			}
			wanted.Tables = append(wanted.Tables, table)
			wanted.Waiting = append(wanted.Waiting, waiting...)
		}
	}
	for _, p := range c.Pipelines {
		if p.Mirror == nil {
			continue
		}
		for _, name := range p.Mirror.Awaited(wanted) {
			wanted.Waiting = append(wanted.Waiting, fmt.Sprintf("The settings for table %q wait for pipeline %q to make it.", name, p.Name))
		}
	}
	return wanted, nil
}

// mirrorOf returns the configured mirror that has made a stored table, or nil if it is gone.
func mirrorOf(c *config.Config, stored *catalog.Catalog, t *catalog.Table) *config.Pipeline {
	owner := stored.PipelineByID(t.Mirror.Pipeline)
	if owner == nil {
		return nil
	}
	for _, p := range c.Pipelines {
		if p.Mirror != nil && (p.Name == owner.Name || c.Catalog.Pipeline(p.Name).RenamedFrom == owner.Name) {
			return p
		}
	}
	return nil
}

// CheckExcluded refuses a mirror's exclude list that names a column of a table's key.
func CheckExcluded(excluded, key []string) error {
	for _, column := range excluded {
		if slices.ContainsFunc(key, func(name string) bool { return strings.EqualFold(name, column) }) {
			return fmt.Errorf("exclude names %q, which is part of its key; narrow the pattern, or leave the table out", column)
		}
	}
	return nil
}
