"""Okabe and Ito's colours, which suit colour-blind readers, a purple and three greys."""

BLUE, ORANGE, GREEN = "#0072B2", "#E69F00", "#009E73"
PINK, SKY, VERMILION = "#CC79A7", "#56B4E9", "#D55E00"
PURPLE = "#7B52AB"
INK, GREY, PALE = "#1f2933", "#6b7480", "#d5d9de"
