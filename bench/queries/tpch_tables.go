package main

import (
	"fmt"
	"slices"
	"strings"
	"time"
)

var regions = []string{"AFRICA", "AMERICA", "ASIA", "EUROPE", "MIDDLE EAST"}

var nations = []struct {
	name   string
	region int
}{
	{"ALGERIA", 0}, {"ARGENTINA", 1}, {"BRAZIL", 1}, {"CANADA", 1}, {"EGYPT", 4},
	{"ETHIOPIA", 0}, {"FRANCE", 3}, {"GERMANY", 3}, {"INDIA", 2}, {"INDONESIA", 2},
	{"IRAN", 4}, {"IRAQ", 4}, {"JAPAN", 2}, {"JORDAN", 4}, {"KENYA", 0},
	{"MOROCCO", 0}, {"MOZAMBIQUE", 0}, {"PERU", 1}, {"CHINA", 2}, {"ROMANIA", 3},
	{"SAUDI ARABIA", 4}, {"VIETNAM", 2}, {"RUSSIA", 3}, {"UNITED KINGDOM", 3}, {"UNITED STATES", 1},
}

var colours = strings.Fields(`almond antique aquamarine azure beige bisque black blanched blue blush brown burlywood burnished
	chartreuse chiffon chocolate coral cornflower cornsilk cream cyan dark deep dim dodger drab firebrick floral forest frosted
	gainsboro ghost goldenrod green grey honeydew hot indian ivory khaki lace lavender lawn lemon light lime linen magenta maroon
	medium metallic midnight mint misty moccasin navajo navy olive orange orchid pale papaya peach peru pink plum powder puff
	purple red rose rosy royal saddle salmon sandy seashell sienna sky slate smoke snow spring steel tan thistle tomato
	turquoise violet wheat white yellow`)

const (
	suppliersPerPart = 4
	// Days count from 1992-01-01. The specification's current date is 1995-06-17, and its last order is of 1998-08-02.
	currentDay, lastOrderDay = 1263, 2405
)

// tpch generates the tables of the TPC-H specification, with its sizes, domains
// and correlations. The rows are not dbgen's, and comments are words without its grammar.
type tpch struct{ suppliers, parts, customers, clerks int }

func tpchTables(s scale) []table {
	g := tpch{suppliers: s.of(10_000), parts: s.of(200_000), customers: s.of(150_000), clerks: s.of(1000)}
	// An order and its lines depend on each other, so both tables replay one seed.
	const orderSeed = 7
	orders := s.of(1_500_000)
	return []table{{
		name:    "region",
		columns: []string{"r_regionkey integer", "r_name text", "r_comment text"},
		key:     "r_regionkey",
		rows: generate(1, len(regions), func(r random, n int) []row {
			return []row{{number(n - 1), regions[n-1], r.text(31, 115)}}
		}),
	}, {
		name:    "nation",
		columns: []string{"n_nationkey integer", "n_name text", "n_regionkey integer", "n_comment text"},
		key:     "n_nationkey",
		indexes: []string{"n_regionkey"},
		rows: generate(2, len(nations), func(r random, n int) []row {
			return []row{{number(n - 1), nations[n-1].name, number(nations[n-1].region), r.text(31, 114)}}
		}),
	}, {
		name: "supplier",
		columns: []string{
			"s_suppkey integer", "s_name text", "s_address text", "s_nationkey integer", "s_phone text",
			"s_acctbal decimal(15,2)", "s_comment text",
		},
		key:     "s_suppkey",
		indexes: []string{"s_nationkey"},
		rows:    generate(3, g.suppliers, g.supplier),
	}, {
		name: "customer",
		columns: []string{
			"c_custkey integer", "c_name text", "c_address text", "c_nationkey integer", "c_phone text",
			"c_acctbal decimal(15,2)", "c_mktsegment text", "c_comment text",
		},
		key:     "c_custkey",
		indexes: []string{"c_nationkey"},
		rows:    generate(4, g.customers, g.customer),
	}, {
		name: "part",
		columns: []string{
			"p_partkey integer", "p_name text", "p_mfgr text", "p_brand text", "p_type text", "p_size integer",
			"p_container text", "p_retailprice decimal(15,2)", "p_comment text",
		},
		key:  "p_partkey",
		rows: generate(5, g.parts, g.part),
	}, {
		name:    "partsupp",
		columns: []string{"ps_partkey integer", "ps_suppkey integer", "ps_availqty integer", "ps_supplycost decimal(15,2)", "ps_comment text"},
		key:     "ps_partkey ps_suppkey",
		indexes: []string{"ps_suppkey"},
		rows:    generate(6, g.parts, g.offers),
	}, {
		name: "orders",
		columns: []string{
			"o_orderkey integer", "o_custkey integer", "o_orderstatus text", "o_totalprice decimal(15,2)", "o_orderdate date",
			"o_orderpriority text", "o_clerk text", "o_shippriority integer", "o_comment text",
		},
		key:     "o_orderkey",
		indexes: []string{"o_custkey"},
		rows: generate(orderSeed, orders, func(r random, n int) []row {
			order, _ := g.order(r, n)
			return []row{order}
		}),
	}, {
		name: "lineitem",
		columns: []string{
			"l_orderkey integer", "l_partkey integer", "l_suppkey integer", "l_linenumber integer", "l_quantity decimal(15,2)",
			"l_extendedprice decimal(15,2)", "l_discount decimal(15,2)", "l_tax decimal(15,2)", "l_returnflag text",
			"l_linestatus text", "l_shipdate date", "l_commitdate date", "l_receiptdate date", "l_shipinstruct text",
			"l_shipmode text", "l_comment text",
		},
		key:     "l_orderkey l_linenumber",
		indexes: []string{"l_partkey l_suppkey", "l_suppkey"},
		rows: generate(orderSeed, orders, func(r random, n int) []row {
			_, lines := g.order(r, n)
			return lines
		}),
	}}
}

// party is the columns that suppliers and customers share.
func party(r random, kind string, key int) row {
	nation := r.IntN(len(nations))
	phone := fmt.Sprintf("%d-%d-%d-%d", nation+10, r.between(100, 999), r.between(100, 999), r.between(1000, 9999))
	return row{number(key), fmt.Sprintf("%s#%09d", kind, key), r.text(10, 40), number(nation), phone, money(r.between(-99_999, 999_999))}
}

func (tpch) supplier(r random, key int) []row {
	comment := r.text(25, 100)
	// One in 2,000 is complained of, which Q16 looks for.
	if key%2000 == 7 {
		comment = "Customer " + r.text(5, 80) + "Complaints"
	}
	return []row{append(party(r, "Supplier", key), comment)}
}

func (tpch) customer(r random, key int) []row {
	return []row{append(party(r, "Customer", key), r.pick("AUTOMOBILE", "BUILDING", "FURNITURE", "HOUSEHOLD", "MACHINERY"), r.text(29, 116))}
}

func (tpch) part(r random, key int) []row {
	var name []string
	for len(name) < 5 {
		if colour := r.pick(colours...); !slices.Contains(name, colour) {
			name = append(name, colour)
		}
	}
	maker := number(r.between(1, 5))
	kind := r.pick("STANDARD ", "SMALL ", "MEDIUM ", "LARGE ", "ECONOMY ", "PROMO ") +
		r.pick("ANODIZED ", "BURNISHED ", "PLATED ", "POLISHED ", "BRUSHED ") + r.pick("TIN", "NICKEL", "BRASS", "STEEL", "COPPER")
	container := r.pick("SM ", "LG ", "MED ", "JUMBO ", "WRAP ") + r.pick("CASE", "BOX", "BAG", "JAR", "PKG", "PACK", "CAN", "DRUM")
	return []row{{
		number(key), strings.Join(name, " "), "Manufacturer#" + maker, "Brand#" + maker + number(r.between(1, 5)), kind,
		number(r.between(1, 50)), container, money(retailCents(key)), r.text(5, 22),
	}}
}

func retailCents(part int) int { return 90_000 + part/10%20_001 + 100*(part%1000) }

// supplierOf returns the i-th supplier of a part. The specification's step grows from a
// quarter of the suppliers, and repeats one at small scales. This one shrinks, and cannot.
func (g tpch) supplierOf(part, i int) int {
	quarter := g.suppliers / suppliersPerPart
	step := quarter - (part-1)/g.suppliers%quarter
	return (part+i*step)%g.suppliers + 1
}

func (g tpch) offers(r random, part int) (rows []row) {
	for i := range suppliersPerPart {
		rows = append(rows, row{number(part), number(g.supplierOf(part, i)), number(r.between(1, 9999)), money(r.between(100, 100_000)), r.text(49, 198)})
	}
	return rows
}

// order returns the n-th order and its lines.
func (g tpch) order(r random, n int) (order row, lines []row) {
	// Only 8 keys in each 32 are used, and every third customer has no orders.
	key := number(n/8*32 + n%8)
	customer := r.between(1, g.customers)
	for customer%3 == 0 {
		customer = r.between(1, g.customers)
	}
	ordered := r.between(0, lastOrderDay)
	var total, open int
	for i := range r.between(1, 7) {
		part, quantity := r.between(1, g.parts), r.between(1, 50)
		price, discount, tax := quantity*retailCents(part), r.between(0, 10), r.between(0, 8)
		total += price * (100 - discount) / 100 * (100 + tax) / 100
		shipped := ordered + r.between(1, 121)
		received := shipped + r.between(1, 30)
		returned, status := "N", "F"
		if received <= currentDay {
			returned = r.pick("R", "A")
		}
		if shipped > currentDay {
			status = "O"
			open++
		}
		lines = append(lines, row{
			key, number(part), number(g.supplierOf(part, r.IntN(suppliersPerPart))), number(i + 1), money(100 * quantity),
			money(price), money(discount), money(tax), returned, status, day(shipped), day(ordered + r.between(30, 90)), day(received),
			r.pick("DELIVER IN PERSON", "COLLECT COD", "NONE", "TAKE BACK RETURN"),
			r.pick("REG AIR", "AIR", "RAIL", "SHIP", "TRUCK", "MAIL", "FOB"), r.text(10, 43),
		})
	}
	status := "P"
	switch open {
	case 0:
		status = "F"
	case len(lines):
		status = "O"
	}
	return row{
		key, number(customer), status, money(total), day(ordered), r.pick("1-URGENT", "2-HIGH", "3-MEDIUM", "4-NOT SPECIFIED", "5-LOW"),
		fmt.Sprintf("Clerk#%09d", r.between(1, g.clerks)), "0", r.text(19, 78),
	}, lines
}

func day(n int) string { return time.Date(1992, 1, 1+n, 0, 0, 0, 0, time.UTC).Format(time.DateOnly) }
