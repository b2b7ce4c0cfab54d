#include "go_asm.h"
#include "textflag.h"

// The low and the high bytes of 4096>>i.
DATA powers<>+0(SB)/8, $0x2040800000000000
DATA powers<>+8(SB)/8, $0x0000000102040810
DATA powers<>+16(SB)/8, $0x0000000102040810
DATA powers<>+24(SB)/8, $0
GLOBL powers<>(SB), RODATA|NOPTR, $32

// Fifteen zeros on either side of certain, from which a row with one such entry is cut.
DATA certain<>+30(SB)/2, $const_certain
GLOBL certain<>(SB), RODATA|NOPTR, $64

// func predictVector(m *softmax)
TEXT ·predictVector(SB), NOSPLIT, $0-8
	MOVQ    m+0(FP), DI
	MOVQ    (softmax_rows+0)(DI), AX
	MOVQ    (softmax_rows+8)(DI), BX
	MOVQ    (softmax_rows+16)(DI), CX
	MOVQ    (softmax_rows+24)(DI), DX
	VMOVDQU softmax_bonus(DI), Y0
	VPADDSW Y0, Y0, Y0
	VPADDSW (AX), Y0, Y0
	VPADDSW (BX), Y0, Y0
	VPADDSW (CX), Y0, Y0
	VPADDSW (DX), Y0, Y0
	VPXOR   Y1, Y1, Y1
	VMOVDQU Y1, softmax_bonus(DI)

	// With all bits but the sign flipped, the best sum is the least unsigned word.
	VPCMPEQW     Y7, Y7, Y7       // -1
	VPSRLW       $1, Y7, Y1
	VPXOR        Y1, Y0, Y0
	VEXTRACTI128 $1, Y0, X1
	VPMINUW      X0, X1, X1
	VPHMINPOSUW  X1, X1
	VPBROADCASTW X1, Y1
	VPSUBW       Y1, Y0, Y0       // how far each is behind

	// There is no shift by a vector of words, so the fraction is multiplied by a power of two.
	VPSRLW         $12, Y7, Y6    // 15
	VPSRLW         $7, Y0, Y1
	VPAND          Y6, Y1, Y1
	VPSRLW         $11, Y0, Y0
	VPMINUW        Y6, Y0, Y0
	VBROADCASTI128 ·fractions(SB), Y2
	VBROADCASTI128 powers<>+0(SB), Y3
	VBROADCASTI128 powers<>+16(SB), Y4
	VPSHUFB        Y1, Y2, Y2
	VPSHUFB        Y0, Y3, Y3
	VPSHUFB        Y0, Y4, Y4
	VPSLLW         $8, Y2, Y2
	VPSLLW         $8, Y4, Y4
	VPOR           Y3, Y4, Y4
	VPMULHUW       Y4, Y2, Y0
	VMOVDQU        Y0, softmax_shares(DI)
	VPSUBW         Y7, Y0, Y0

	// Running sums within each half, and then the total of the lower on top of the upper.
	VPSLLDQ      $2, Y0, Y1
	VPADDW       Y1, Y0, Y0
	VPSLLDQ      $4, Y0, Y1
	VPADDW       Y1, Y0, Y0
	VPSLLDQ      $8, Y0, Y1
	VPADDW       Y1, Y0, Y0
	VEXTRACTI128 $1, Y0, X2
	VPSHUFHW     $0xff, X0, X1
	VPUNPCKHQDQ  X1, X1, X1
	VPADDW       X1, X2, X2
	VMOVDQU      X0, (softmax_distribution+2)(DI)
	VMOVDQU      X2, (softmax_distribution+18)(DI)
	VZEROUPPER
	RET

// LEARN adds the misses in Y0, times rate k, to row k. BX holds the value.
#define LEARN(k) \
	MOVQ         (softmax_rows+8*k)(DI), AX;  \
	VPBROADCASTW (softmax_rates+2*k)(DI), Y1; \
	VPMULHRSW    Y0, Y1, Y1;                  \
	VPBROADCASTW (AX)(BX*2), Y2;              \
	VPSRAW       $const_levelShift, Y2, Y2;   \
	VPSUBW       Y2, Y1, Y1;                  \
	VPADDSW      (AX), Y1, Y1;                \
	VMOVDQU      Y1, (AX)

// func learnVector(m *softmax, value uint32, unit int16)
TEXT ·learnVector(SB), NOSPLIT, $0-14
	MOVQ         m+0(FP), DI
	MOVL         value+8(FP), BX
	MOVWLZX      unit+12(FP), CX
	VMOVD        CX, X1
	VPBROADCASTW X1, Y1
	VMOVDQU      softmax_shares(DI), Y0
	VPSLLW       $3, Y0, Y0
	VPMULHRSW    Y1, Y0, Y0
	LEAQ         certain<>+30(SB), AX
	SUBQ         BX, AX
	SUBQ         BX, AX
	VMOVDQU      (AX), Y1
	VPSUBW       Y0, Y1, Y0
	VPBROADCASTW (softmax_rates+8)(DI), Y1
	VPMULHRSW    Y0, Y1, Y1
	VMOVDQU      Y1, softmax_misses(DI)
	LEARN(0)
	LEARN(1)
	LEARN(2)
	LEARN(3)
	VZEROUPPER
	RET

// func prefetch(p *uint32)
TEXT ·prefetch(SB), NOSPLIT, $0-8
	MOVQ       p+0(FP), AX
	PREFETCHT0 (AX)
	RET
