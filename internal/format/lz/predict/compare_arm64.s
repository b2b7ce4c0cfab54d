#include "textflag.h"

// MASK compares the 32 bytes in V0 and V1 with those that lie distance k before
// R0. Each equal byte keeps its bit of V4, and three pairwise sums join them.
#define MASK(k) \
	MOVD  (8*k)(R1), R3;           \
	SUB   R3, R0, R3;              \
	VLD1  (R3), [V2.B16, V3.B16];  \
	VCMEQ V0.B16, V2.B16, V2.B16;  \
	VCMEQ V1.B16, V3.B16, V3.B16;  \
	VAND  V4.B16, V2.B16, V2.B16;  \
	VAND  V4.B16, V3.B16, V3.B16;  \
	VADDP V3.B16, V2.B16, V2.B16;  \
	VADDP V2.B16, V2.B16, V2.B16;  \
	VADDP V2.B16, V2.B16, V2.B16;  \
	FMOVS F2, (4*k)(R2)

// func equalBytes(at *byte, dists *[6]int, masks *[6]uint32)
TEXT ·equalBytes(SB), NOSPLIT, $0-24
	MOVD at+0(FP), R0
	MOVD dists+8(FP), R1
	MOVD masks+16(FP), R2
	MOVD $0x8040201008040201, R3
	VDUP R3, V4.D2
	VLD1 (R0), [V0.B16, V1.B16]
	MASK(0)
	MASK(1)
	MASK(2)
	MASK(3)
	MASK(4)
	MASK(5)
	RET
