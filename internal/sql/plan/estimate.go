package plan

// The assumed selectivities of conditions. There are no column statistics.
const (
	equalSelectivity = 0.01
	otherSelectivity = 0.33
)

// Estimate implements Node.
func (*Single) Estimate() float64 { return 1 }

// Estimate implements Node.
func (n *Values) Estimate() float64 { return float64(len(n.Rows)) }

// Estimate implements Node.
func (n *Scan) Estimate() float64 {
	rows := n.rows
	keys := 1.0
	for i, values := range n.Equal {
		keys *= float64(len(values))
		if i >= n.repeated {
			rows *= equalSelectivity
		}
	}
	switch {
	case n.Point:
		return keys
	case n.Low != nil || n.High != nil:
		rows *= otherSelectivity
	}
	return min(n.rows, rows*keys)
}

// Estimate implements Node.
func (n *Filter) Estimate() float64 { return n.Input.Estimate() * otherSelectivity }

// Estimate implements Node.
func (n *Project) Estimate() float64 { return n.Input.Estimate() }

// Estimate implements Node.
func (n *Join) Estimate() float64 {
	if n.Outer {
		return n.Left.Estimate() * max(1, n.Right.Estimate())
	}
	return n.Left.Estimate() * n.Right.Estimate()
}

// Estimate implements Node.
func (n *Hash) Estimate() float64 {
	if len(n.Build) == 0 {
		return n.Input.Estimate()
	}
	return n.Input.Estimate() * equalSelectivity
}

// Estimate implements Node.
func (n *Aggregate) Estimate() float64 {
	if len(n.Keys) == 0 {
		return 1
	}
	return n.Input.Estimate() * otherSelectivity
}

// Estimate implements Node.
func (n *Distinct) Estimate() float64 { return n.Input.Estimate() * otherSelectivity }

// Estimate implements Node.
func (n *Sort) Estimate() float64 { return n.Input.Estimate() }

// Estimate implements Node.
func (n *Limit) Estimate() float64 {
	if n.Count != nil {
		if count, ok := n.Count.Constant(); ok && !count.IsNull() {
			return min(n.Input.Estimate(), float64(count.Int()))
		}
	}
	return n.Input.Estimate()
}
