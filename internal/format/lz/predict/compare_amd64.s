#include "textflag.h"

// MASK compares the 32 bytes in X0 and X1 with those that lie distance k before SI.
#define MASK(k) \
	MOVQ     SI, AX;        \
	SUBQ     (8*k)(BX), AX; \
	MOVOU    (AX), X2;      \
	MOVOU    16(AX), X3;    \
	PCMPEQB  X0, X2;        \
	PCMPEQB  X1, X3;        \
	PMOVMSKB X2, AX;        \
	PMOVMSKB X3, DX;        \
	SHLL     $16, DX;       \
	ORL      DX, AX;        \
	MOVL     AX, (4*k)(DI)

// func equalBytes(at *byte, dists *[6]int, masks *[6]uint32)
TEXT ·equalBytes(SB), NOSPLIT, $0-24
	MOVQ  at+0(FP), SI
	MOVQ  dists+8(FP), BX
	MOVQ  masks+16(FP), DI
	MOVOU (SI), X0
	MOVOU 16(SI), X1
	MASK(0)
	MASK(1)
	MASK(2)
	MASK(3)
	MASK(4)
	MASK(5)
	RET
