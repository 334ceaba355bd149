package catalog

import (
	"cmp"
	"slices"
)

// pipelines carries over each pipeline's identifier, and with it its offsets. A new pipeline that
// reads the topics of a removed one into the same table is rejected as a probable rename, because
// rereading the topics could apply every event twice.
func (e *evolution) pipelines(wanted *Catalog) {
	vanished := slices.DeleteFunc(slices.Clone(e.stored.Pipelines), func(p Pipeline) bool { return wanted.Pipeline(p.Name) != nil })
	for i, p := range vanished { // its table may have been renamed too
		if old := e.stored.Table(p.Table); old != nil {
			vanished[i].Table = cmp.Or(e.Next.TableOrShadow(old.ID), old).Name
		}
	}
	claimed := map[string]bool{}
	for _, p := range wanted.Pipelines {
		claimed[p.RenamedFrom] = true
		claimed[p.Replaces] = true
	}
	for _, p := range wanted.Pipelines {
		at := Place{Block: "pipeline", Name: p.Name}
		formerName := p.RenamedFrom + p.Replaces
		former := slices.IndexFunc(vanished, func(old Pipeline) bool { return old.Name == formerName })
		switch old := e.stored.Pipeline(p.Name); {
		case wanted.Pipeline(formerName) != nil:
			e.refuse(at, "Pipeline still declared",
				"Pipeline %q cannot take the place of %q, which the configuration still has.", p.Name, formerName)
		case old != nil && former >= 0:
			e.refuse(at, "Pipeline has offsets",
				"The name %q already owns offsets, so it cannot take the place of %q. Choose a new name.", p.Name, formerName)
		case old != nil:
			p.ID = old.ID
			if old.Removed {
				e.step("Start pipeline %q again, from its stored offsets.", p.Name)
			} else if old.Table != p.Table || old.Settings != p.Settings || !slices.Equal(old.Topics, p.Topics) {
				e.step("Change pipeline %q, which goes on from its stored offsets.", p.Name)
			}
			if p.ExcludesColumns && !old.ExcludesColumns {
				e.step("Keep no messages in the dead letters of pipeline %q. `ingestd compact` erases those stored, and the values of dropped columns.", p.Name)
			}
		case former >= 0:
			p.ID = vanished[former].ID
			if p.Replaces != "" {
				p.ID = e.newID()
				e.step("Replace pipeline %q with %q, which reads its topics afresh.", formerName, p.Name)
			} else {
				e.step("Rename pipeline %q to %q, keeping its offsets.", formerName, p.Name)
			}
			vanished = slices.Delete(vanished, former, former+1)
		default:
			p.ID = e.newID()
			e.step("Add pipeline %q, which reads its topics afresh.", p.Name)
			for _, old := range vanished {
				if !claimed[old.Name] && old.Table == p.Table && slices.ContainsFunc(p.Topics, func(t string) bool {
					return slices.Contains(old.Topics, t)
				}) {
					e.refuse(at, "Pipeline looks renamed",
						"Pipeline %q is new and would read the topics of the vanished pipeline %[2]q into table %[3]q. "+
							"Add renamed_from = %[2]q to keep its offsets, or replaces = %[2]q to start again from the beginning.",
						p.Name, old.Name, p.Table)
				}
			}
		}
		e.Next.Pipelines = append(e.Next.Pipelines, p)
	}
	for _, p := range vanished {
		if !p.Removed {
			e.step("Stop pipeline %q. Its name keeps its offsets.", p.Name)
		}
		p.Removed = true
		e.Next.Pipelines = append(e.Next.Pipelines, p)
	}
}
