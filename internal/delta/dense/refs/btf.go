package refs

// A btfKind describes what follows the three words that every type starts with.
type btfKind struct {
	typed  bool // the third word is a type, not a size
	fixed  string
	member string // repeated; n is a name, t a type and - any other word
}

var btfKinds = [32]btfKind{
	1: {fixed: "-"}, 2: {typed: true}, 3: {fixed: "tt-"}, 4: {member: "nt-"}, 5: {member: "nt-"},
	6: {member: "n-"}, 8: {typed: true}, 9: {typed: true}, 10: {typed: true}, 11: {typed: true},
	12: {typed: true}, 13: {typed: true, member: "nt"}, 14: {typed: true, fixed: "-"}, 15: {member: "t--"},
	17: {typed: true, fixed: "-"}, 18: {typed: true}, 19: {member: "n--"},
}

// walkBTF visits the names and type ids in d, and returns the number of types.
func walkBTF(d []byte, visit func(at int, role byte)) (types uint32) {
	at := 0
	words := func(roles string) {
		for i := 0; i < len(roles) && at+Width <= len(d); i, at = i+1, at+Width {
			if roles[i] != '-' && word(d, at) != 0 {
				visit(at, roles[i])
			}
		}
	}
	for ; at+3*Width <= len(d); types++ {
		info := word(d, at+Width)
		kind := &btfKinds[info>>24&31]
		if kind.typed {
			words("n-t")
		} else {
			words("n--")
		}
		words(kind.fixed)
		for n := info & 0xffff; n > 0 && kind.member != "" && at+Width <= len(d); n-- {
			words(kind.member)
		}
	}
	return types
}

// scanBTF reads type information. A module's ids and string offsets continue
// the kernel's, and nothing says from where, so that is worked out from the
// highest ones in use.
func (s *scanner) scanBTF(sec *section) {
	d := sec.data
	if len(d) < 24 || half(d, 0) != 0xeb9f {
		return
	}
	header := uint64(word(d, 4))
	typesAt, namesAt := header+uint64(word(d, 8)), header+uint64(word(d, 16))
	typesEnd, namesEnd := typesAt+uint64(word(d, 12)), namesAt+uint64(word(d, 20))
	if max(typesEnd, namesEnd) > uint64(len(d)) {
		return
	}
	types, names := d[typesAt:typesEnd], d[namesAt:namesEnd]
	var topName, topType uint32
	count := walkBTF(types, func(at int, role byte) {
		if role == 'n' {
			topName = max(topName, word(types, at))
		} else {
			topType = max(topType, word(types, at))
		}
	})
	lastName := max(len(names)-1, 0)
	for lastName > 0 && names[lastName-1] != 0 {
		lastName--
	}
	firstName, firstType := topName-min(topName, uint32(lastName)), topType-min(topType, count)
	origin := sec.offset + int(namesAt)
	walkBTF(types, func(at int, role byte) {
		switch pos, w := sec.offset+int(typesAt)+at, word(types, at); {
		case role == 'n' && w >= firstName:
			s.add(pos, Name, uint32(origin)+w-firstName, s.base(origin, sec))
		case role == 'n':
			s.add(pos, BaseName, w, 0)
		case w > firstType:
			s.add(pos, Type, w-firstType, 0)
		default:
			s.add(pos, BaseType, w, 0)
		}
	})
}
